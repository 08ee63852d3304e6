"""The job and the steps of `tune`, which starts from a student that exists already."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile, read

from ..config.resolve import resolve_tuning
from ..data.default_sources import synthetic_share_of
from ..data.sources import lasting_name
from ..model.provenance import check_same_config, check_same_shapes, check_teacher, recorded_teacher
from ..model.student import non_block_state
from ..model.teacher import Teacher
from ..model.tracing import final_hidden
from ..plan.file_size import table_bits_for
from ..plan.machine import Machine
from ..trellis.embedding_files import EncodedEmbedding, record_for, save_embeddings
from ..trellis.reencoding import encode_embeddings_anew
from . import steps
from .advice import Advisor
from .context import Context
from .folder import EMBEDDINGS, HOW_TO_REPAIR, RunFolder, StoredStudent
from .job import Job
from .locking import check_place
from .packing import block_from_file, plain_tensors_of
from .planning import check_plan, plan_on
from .preparing import pin_revision
from .record import training_settings
from .steps import Step
from .tensor_files import Tensors
from .text import read_text, stored_corpora
from .workspace import Workspace

_CENTERING_SAMPLES = 4
_TABLE_BITS_TOLERANCE = 0.5


@dataclass(frozen=True, slots=True)
class Start:
    """What is tuned. Only a run folder has latents, and knows its teacher's path and its text."""

    file: PackedFile
    run: RunFolder | None = None
    teacher: str | None = None
    sources: Sequence[str] = ()
    encoding: str | None = None

    @classmethod
    def open(cls, path: Path) -> "Start":
        if not path.is_dir():
            return cls(read(path))
        run = RunFolder(path)
        record = run.load_record()
        if not run.result.exists():
            raise ShamanQError(f"The run in {path} is not finished. {HOW_TO_REPAIR}")
        return cls(run.read_result(), run, record.teacher, record.sources, record.encoding)

    def hash_layers(self) -> str:
        """Hash the layers. They are the only part that the new run is sure to take over."""
        digest = hashlib.sha256()
        for name in sorted(self.file.manifest.layers):
            for array in self.file.parts(name).values():
                digest.update(array.data)
        return digest.hexdigest()


def prepare_tuning_job(
    start: Start, teacher_name: str | None, settings: Mapping[str, Any], context: Context
) -> Job:
    options = context.options
    manifest = start.file.manifest
    if options.output and start.run and context.folder.path.resolve() == start.run.path.resolve():
        raise ShamanQError(
            "`tune` writes a new run, and leaves its input alone. Choose another -o."
        )
    check_place(context)
    origin = recorded_teacher(manifest, teacher_name or start.teacher, options.trust_remote_code)
    origin = pin_revision(origin, context)
    teacher = Teacher(origin, file=start.file, template_date=context.template_date())
    check_same_shapes(manifest, teacher.structure, origin)
    check_same_config(manifest, teacher.config, origin)
    recipe = resolve_tuning(manifest.recipe, settings, teacher.config)
    sources = [lasting_name(source) for source in options.sources or start.sources]
    encoding = options.encoding or (None if options.sources else start.encoding)
    planner = partial(
        plan_on,
        teacher=teacher,
        layers=manifest.layers,
        recipe=recipe,
        synthetic_share=synthetic_share_of(sources, recipe),
        method=None,
    )

    def would_fit(changes: Mapping[str, Any], machine: Machine) -> bool:
        return planner(machine, recipe=recipe.with_values(**changes)).fits_in_memory

    advisor = Advisor(
        recipe=recipe, machine=context.machine, would_fit=would_fit, can_change_the_fit=False
    )
    plan = planner(context.machine)
    check_plan(plan, manifest.layers, advisor, context)
    calibration = None
    if sources or not options.dry_run:
        known = stored_corpora(start.run) if start.run else {}
        calibration = read_text(
            teacher, recipe, context, sources=sources, encoding=encoding, known=known
        )
        sources = sources or calibration.sources
    if not options.dry_run:
        check_teacher(manifest, teacher.hash_weights(), origin, context.progress)
    return Job(
        teacher=teacher,
        recipe=recipe,
        layers=manifest.layers,
        plan=plan,
        planner=planner,
        calibration=calibration,
        sources=sources,
        encoding=encoding,
        fit=recipe.text.model_dump() | {"student_sha256": start.hash_layers()},
        training=training_settings(recipe),
        source_run=start.run,
        earlier_tokens=manifest.training.trained_tokens if manifest.training else 0,
    )


def tuning_steps(start: Start) -> list[Step]:
    """The step that would quantize the blocks takes over the finished student instead."""

    def take_student(run: steps.Run) -> None:
        run.workspace.group.on_rank_zero(partial(_take_student, start, run.workspace))

    student = replace(
        steps.BLOCKS,
        files=lambda run: [*steps.BITS.files(run), *steps.BLOCKS.files(run)],
        do=take_student,
    )
    return [steps.TEXT, steps.EMBEDDING_SENSITIVITY, student, steps.TRAINING, steps.RESULT]


def _take_student(start: Start, workspace: Workspace) -> None:
    """Save the start as this run's fit: with its latents where it has them, else from its signs."""
    if start.run:
        _take_latents(start.run, workspace)
    if workspace.recipe.budget.includes_embeddings and not workspace.folder.has(EMBEDDINGS):
        _take_embeddings(start.file, workspace)
    if not workspace.student.is_whole():
        _take_signs(start.file, workspace)


def _take_latents(run: RunFolder, workspace: Workspace) -> None:
    workspace.folder.reuse(run, EMBEDDINGS)
    history = run.load_history()
    if history is None:
        return
    best = StoredStudent(run, workspace.student.blocks, history.best_sequences)
    for theirs, ours in zip(best.files(), workspace.student.files(), strict=True):
        if not workspace.folder.reuse(run, theirs, ours):
            workspace.progress.warn(
                f"{run.file(theirs)} is missing or damaged, so that part starts from bare signs."
            )


def _take_embeddings(file: PackedFile, workspace: Workspace) -> None:
    """Take the file's embedding and head if they suit the recipe, and else encode them anew."""
    budget = workspace.recipe.budget
    tables = file.manifest.tables
    embeddings = {name: EncodedEmbedding(table, file.parts(name)) for name, table in tables.items()}
    wanted_bits = table_bits_for(budget, file)
    if budget.size:
        has_right_bits = file.size <= budget.size
    else:
        has_right_bits = abs(_bits_of(embeddings) - wanted_bits) < _TABLE_BITS_TOLERANCE
    if not (has_right_bits and all(map(_can_be_stored, embeddings.values()))):
        model = workspace.load_runner().model
        embeddings = encode_embeddings_anew(
            file,
            weights={name: model.get_submodule(name).weight.detach() for name in tables},
            bits=wanted_bits,
            folder=workspace.folder,
            encoder=workspace.load_encoder(),
            progress=workspace.progress,
        )
    file.check_unchanged()
    save_embeddings(embeddings, workspace.folder)


def _bits_of(embeddings: Mapping[str, EncodedEmbedding]) -> float:
    stored_bytes = 0
    values = 0
    for record, parts in embeddings.values():
        stored_bytes += sum(array.nbytes for part, array in parts.items() if part != "taps")
        values += record.rows * record.columns
    return 8 * stored_bytes / values


def _can_be_stored(embedding: EncodedEmbedding) -> bool:
    """A run folder keeps only an embedding's tensors, so its record must follow from those."""
    record = embedding.record
    is_encoded = bool(record.tiers or record.filter)
    return is_encoded and record_for(record, embedding.parts).filter == record.filter


def _take_signs(file: PackedFile, workspace: Workspace) -> None:
    """Make the parts that the student still lacks from a packed file, which has no latents."""
    student, structure, recipe = workspace.student, workspace.structure, workspace.recipe
    centers = _mean_inputs(workspace) if recipe.solver.center_inputs else {}
    relative = recipe.tuning.relative_rates
    for index in range(student.blocks):
        if not student.has_block(index):
            state = block_from_file(file, structure, index, centers, relative=relative)
            file.check_unchanged()
            student.save_block(index, state)
    plain = plain_tensors_of(file)
    file.check_unchanged()
    names = non_block_state(workspace.load_runner().model, structure)
    workspace.folder.save(student.non_block_file, {name: plain[name] for name in names})


def _mean_inputs(workspace: Workspace) -> Tensors:
    """Measure the centre of each layer that has a bias, since packing folded it into that bias."""
    teacher = workspace.load_runner().model
    samples = workspace.load_samples()[:_CENTERING_SAMPLES]
    means: Tensors = {}

    def add(name: str, _module: nn.Module, args: tuple[Tensor, ...]) -> None:
        mean = args[0].flatten(0, -2).float().mean(0).cpu()
        means[name] = means.get(name, 0) + mean / len(samples)

    with ExitStack() as hooks:
        for name, layer in workspace.structure.layers.items():
            if layer.bias and not layer.experts:
                module = teacher.get_submodule(name)
                hooks.enter_context(module.register_forward_pre_hook(partial(add, name)))
        for ids in samples:
            final_hidden(teacher, ids)
    return means
