"""`tune`: train a finished run or a packed file further, into a new run."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile, read

from .. import stages
from ..data.calibration import Calibration, read_calibration
from ..data.windows import window_length
from ..fitting.revival import revive_student
from ..fitting.sensitivity import measure_sensitivity
from ..fitting.windows import prepare_windows
from ..models import teacher as teachers
from ..models.fingerprints import fingerprints_of
from ..models.placement import device_of, place
from ..models.recorded import check_same_shapes, check_teacher, recorded_teacher, tied_as_in
from ..models.replay import capture_blocks, find_head
from ..models.structure import find_structure
from ..plan.machine import Precision, out_of_memory_explained
from ..processes import joined
from ..progress import Progress
from ..recipe.settings import TUNABLE_SETTINGS, Recipe, RecipeError
from ..runs.folder import HELD_OUT, REPEAT, TABLE_STATISTICS, TABLES, WINDOWS, RunFolder
from ..runs.identity import TEXT_KEYS, text_identity, text_settings, training_settings
from ..runs.migration import with_form
from ..runs.record import Record
from ..runs.students import StoredStudent
from ..runs.tables import record_of, save_tables
from ..runs.text import lasting_name, stored_corpora
from .default_text import read_default_text
from .inspect import summarize
from .model_card import licence_of
from .outline import (
    WITH_LESS_MEMORY,
    PathLike,
    QuantizeResult,
    checked_plan,
    listed,
    machine_for,
    outline,
)
from .pack import table_bits_of, tables_at
from .session import SecondHalf, agreed, concluded, folder_with_room, holding, pinned


def tune(
    student: PathLike,
    output: PathLike | None = None,
    *,
    teacher: PathLike | None = None,
    calibration: PathLike | Sequence[PathLike] = (),
    encoding: str | None = None,
    device: str | None = None,
    precision: Precision = "auto",
    max_memory: str | int | None = None,
    trust_remote_code: bool = False,
    dry_run: bool = False,
    plan_for: str | None = None,
    **settings: Any,
) -> QuantizeResult:
    """Train `student`, a finished run folder or a .sqpk file, into the new run folder `output`.

    `settings` change those of its recipe that shape the training, such as tokens="20M".
    """
    return run_tune(
        Path(student),
        None if output is None else Path(output),
        {name: value for name, value in settings.items() if value is not None},
        Progress(),
        teacher=None if teacher is None else os.fspath(teacher),
        sources=listed(calibration),
        encoding=encoding,
        device=device,
        precision=precision,
        max_memory=max_memory,
        trust_remote_code=trust_remote_code,
        dry_run=dry_run,
        plan_for=plan_for,
    )


@out_of_memory_explained(WITH_LESS_MEMORY)
def run_tune(
    student: Path,
    output: Path | None,
    settings: Mapping[str, Any],
    progress: Progress,
    *,
    teacher: str | None,
    sources: Sequence[str],
    encoding: str | None,
    device: str | None,
    precision: Precision,
    max_memory: str | int | None,
    trust_remote_code: bool,
    dry_run: bool,
    plan_for: str | None,
) -> QuantizeResult:
    if output and output.resolve() == student.resolve():
        raise ShamanQError(
            "`tune` writes a new run, and leaves its input alone. Choose another -o."
        )
    start = _Start.at(student)
    manifest, layers = start.file.manifest, start.file.manifest.layers
    begun = RunFolder(output) if output and RunFolder(output).is_begun() else None
    origin = recorded_teacher(manifest, teacher or start.teacher, trust_remote_code)
    origin = pinned(origin, begun.record() if begun else None)
    config = tied_as_in(manifest, teachers.load_config(origin))
    structure = find_structure(teachers.load_skeleton(config, origin.trusted))
    check_same_shapes(manifest, structure, origin)
    recipe = _recipe(manifest.recipe, settings, config)
    tokenizer = teachers.load_tokenizer(origin)
    if not sources and start.sources:
        sources, encoding = start.sources, encoding or start.encoding
    sources = [*map(lasting_name, sources)]
    machine = machine_for(device, precision, max_memory, plan_for, dry_run, progress)
    plan = checked_plan(
        config,
        structure,
        layers,
        recipe,
        sources,
        machine,
        progress,
        fits=False,
        only_warns=dry_run and not plan_for,
    )
    if dry_run:
        return outline(config, structure, layers, recipe, None, plan)

    stored = {k: v for run in (start.run, begun) if run for k, v in stored_corpora(run).items()}

    def read_text(names: Sequence[str]) -> Calibration:
        rows = config.vocab_size
        return read_calibration(names, recipe, tokenizer, rows, encoding, progress, stored)

    with joined(torch.device(machine.device)) as group:
        if sources:
            calibration = read_text(sources)
        else:
            record = begun.record() if begun else None
            calibration = read_default_text(read_text, recipe, tokenizer, record, progress, group)
        folder = folder_with_room(output, plan)
        origin = replace(origin, revision=teachers.revision_of(origin))
        model = teachers.load_model(origin)
        fingerprints = fingerprints_of(model, origin)
        check_teacher(manifest, fingerprints, origin, progress)
        identity = text_identity(fingerprints.model, calibration) | text_settings(recipe)
        wanted = Record(
            fit=identity | {"student_sha256": start.sha256()},
            training=training_settings(recipe),
            recipe=asdict(recipe),
            teacher=lasting_name(origin.name),
            revision=origin.revision,
            sources=[*sources] or calibration.sources,
            encoding=encoding,
            licence=start.run.record().licence if start.run else licence_of(origin.name),
        )
        plan = agreed(plan, group)
        with holding(folder, wanted, plan, group, progress) as lost:
            if lost or not group.led(folder.result.exists):
                fitted = StoredStudent(folder, len(structure.blocks))
                with progress.stage(stages.TEXT):
                    group.led(lambda: start.hand_over(fitted, wanted, progress))
                    device_here, rests = torch.device(machine.device), plan.fit.offload
                    placing = model, structure.blocks, device_here, plan.machine.dtype
                    place(*placing, offloaded=rests)
                    samples = prepare_windows(
                        calibration, model, tokenizer, folder, group, progress
                    )
                    blocks = capture_blocks(model, structure, samples[0])
                    measuring = model, blocks, find_head(model), samples, structure, recipe
                    measure_sensitivity(*measuring, folder, group, progress, of_layers=False)
                    group.led(lambda: start.provide_tables(model, recipe, folder, progress))
                    group.led(
                        lambda: revive_student(
                            start.file, model, structure, samples, recipe, fitted
                        )
                    )
                model = measuring = placing = blocks = None  # type: ignore[assignment]
                SecondHalf(
                    origin=origin,
                    tokenizer=tokenizer,
                    assets=start.file.assets,
                    teacher_sha256=fingerprints.weights,
                    structure=structure,
                    calibration=calibration,
                    earlier_tokens=manifest.training.trained_tokens if manifest.training else 0,
                ).run(plan, folder, group, progress)
            kl, tokens = group.led(lambda: concluded(folder, progress))
    result = outline(config, structure, layers, recipe, calibration, plan)
    return replace(result, held_out_kl=kl, trained_tokens=tokens)


@dataclass(frozen=True, slots=True)
class _Start:
    """What is tuned. Only a run folder has latents, and knows its teacher's path and its text."""

    file: PackedFile
    run: RunFolder | None = None
    teacher: str | None = None
    sources: Sequence[str] = ()
    encoding: str | None = None

    @classmethod
    def at(cls, path: Path) -> "_Start":
        if not path.is_dir():
            return cls(read(path))
        run = RunFolder(path)
        record = run.record()
        if not run.result.exists():
            raise ShamanQError(f"The run in {path} is not finished. {REPEAT}")
        return cls(run.read_result(), run, record.teacher, record.sources, record.encoding)

    def sha256(self) -> str:
        """Of the layers, which are all that the new run takes for certain."""
        digest = hashlib.sha256()
        for name in sorted(self.file.manifest.layers):
            for array in self.file.parts(name).values():
                digest.update(array.data)
        return digest.hexdigest()

    def hand_over(self, fitted: StoredStudent, wanted: Record, progress: Progress) -> None:
        """The latents, and the windows if they would come out the same."""
        if self.run is None:
            return
        record = self.run.record()
        fitted.folder.adopt(self.run, TABLES)
        if all(record.fit.get(key) == wanted.fit[key] for key in TEXT_KEYS):
            for name in (WINDOWS, HELD_OUT, TABLE_STATISTICS):
                fitted.folder.adopt(self.run, name)
        if record.history is None:
            return
        best = StoredStudent(self.run, fitted.blocks, record.history["best_windows"])
        for theirs, ours in zip(best.names(), fitted.names(), strict=True):
            if not fitted.folder.adopt(self.run, theirs, ours):
                progress.warn(
                    f"{self.run.file(theirs)} is missing or damaged, so that part starts from "
                    "its bare signs."
                )

    def provide_tables(
        self, teacher: teachers.Model, recipe: Recipe, folder: RunFolder, progress: Progress
    ) -> None:
        """Take the file's embedding and head if they are those that it trained with."""
        if not recipe.has_tables or folder.has(TABLES):
            return
        file, bits = self.file, table_bits_of(recipe, self.file)
        packed = {name: (table, file.parts(name)) for name, table in file.manifest.tables.items()}
        has_bits = (
            file.size <= recipe.size if recipe.size else abs(summarize(file).table_bpw - bits) < 0.5
        )
        if not has_bits or not all(
            (table.tiers or table.filter) and record_of(table, parts).filter == table.filter
            for table, parts in packed.values()
        ):
            weights = {name: teacher.get_submodule(name).weight.detach() for name in packed}
            packed = tables_at(bits, weights, file, folder, device_of(teacher), progress)
        save_tables(packed, folder)


def _recipe(stored: Mapping[str, Any], settings: Mapping[str, Any], config: Any) -> Recipe:
    known = {setting.name for setting in fields(Recipe)}
    before = Recipe().updated(
        {name: value for name, value in with_form(stored).items() if name in known}
    )
    recipe = before.updated(settings)
    fixed = sorted(known - set(TUNABLE_SETTINGS))
    if changed := [name for name in fixed if getattr(recipe, name) != getattr(before, name)]:
        raise RecipeError(
            f"{changed[0]} shapes the fit, which `tune` keeps. Use `quantize` for it."
        )
    recipe = replace(recipe, seq_len=window_length(recipe.seq_len, config, recipe.usual_seq_len))
    if not recipe.training_windows:
        raise RecipeError("This recipe trains nothing. Give --tokens, and rates above 0.")
    return recipe
