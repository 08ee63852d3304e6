"""`quantize`: plan a run, fit a student, and train it."""

import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from .. import stages
from ..data.calibration import Calibration, read_calibration, warn_if_thin
from ..data.sources import HubError
from ..data.windows import window_length
from ..fitting.allocation import planned_layers
from ..fitting.fit import Fit
from ..fitting.reuse import adopt_earlier_work, check_earlier_work
from ..fitting.windows import prepare_windows
from ..models import teacher as teachers
from ..models.checkpoint import has_weights
from ..models.fingerprints import fingerprints_of
from ..models.placement import place
from ..models.rehearsal import rehearse
from ..models.replay import capture_blocks, find_head
from ..models.structure import Structure, find_structure
from ..plan.deployment import runs_natively
from ..plan.machine import Precision, free_memory, out_of_memory_explained
from ..plan.planner import Plan
from ..processes import ProcessGroup, joined
from ..progress import Progress, Silent
from ..recipe.presets import Request
from ..recipe.settings import Recipe
from ..runs.folder import FIRST_CURVATURE, FIT, SENSITIVITY, TABLES, WINDOWS, RunFolder
from ..runs.identity import fit_settings, text_identity, training_settings
from ..runs.record import Record
from ..runs.students import StoredStudent
from ..runs.text import lasting_name, stored_corpora
from .default_text import read_default_text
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
from .resolving import resolve_recipe
from .session import SecondHalf, agreed, concluded, folder_with_room, holding, pinned


def quantize(
    model: PathLike,
    output: PathLike | None = None,
    *,
    preset: str = "default",
    calibration: PathLike | Sequence[PathLike] = (),
    encoding: str | None = None,
    device: str | None = None,
    precision: Precision = "auto",
    max_memory: str | int | None = None,
    reuse_statistics: PathLike | None = None,
    trust_remote_code: bool = False,
    dry_run: bool = False,
    plan_for: str | None = None,
    **settings: Any,
) -> QuantizeResult:
    """Quantize `model` into the run folder `output`, or go on with the run that is there.

    `settings` change fields of the preset's recipe, such as size="900MB" or tokens="20M".
    """
    return run_quantize(
        os.fspath(model),
        None if output is None else Path(output),
        Request(preset, settings),
        Progress(),
        sources=listed(calibration),
        encoding=encoding,
        device=device,
        precision=precision,
        max_memory=max_memory,
        reuse_statistics=None if reuse_statistics is None else Path(reuse_statistics),
        trust_remote_code=trust_remote_code,
        dry_run=dry_run,
        plan_for=plan_for,
    )


@out_of_memory_explained(WITH_LESS_MEMORY)
def run_quantize(
    model: str,
    output: Path | None,
    request: Request,
    progress: Progress,
    *,
    sources: Sequence[str],
    encoding: str | None,
    device: str | None,
    precision: Precision,
    max_memory: str | int | None,
    reuse_statistics: Path | None,
    trust_remote_code: bool,
    dry_run: bool,
    plan_for: str | None,
    untied: bool = False,
) -> QuantizeResult:
    """`untied` is for a checkpoint with a head of its own, though its config says otherwise."""
    again = partial(run_quantize, **locals())
    begun = RunFolder(output) if output and not dry_run and RunFolder(output).is_begun() else None
    stored = begun.record() if begun else None
    origin = pinned(teachers.Origin(model, trust_remote_code), stored)
    config = teachers.load_config(origin)
    if not stored:
        teachers.check_generation_config(origin, config)
    if untied:
        config.tie_word_embeddings = False
    for change in () if untied else teachers.changes_to(origin):
        progress.warn(change)
    window_length(request.recipe.seq_len, config)
    structure = find_structure(teachers.load_skeleton(config, origin.trusted))
    if not runs_natively(config):
        rehearse(config, origin.trusted)
    is_here = has_weights(Path(model))
    if dry_run and is_here and _holds_a_head_of_its_own(origin, structure, progress):
        return again(untied=True)
    is_estimate = dry_run and not (sources or is_here)  # from the config alone
    assets = None
    if request.recipe.size and not is_estimate:
        assets = teachers.tokenizer_assets(teachers.load_tokenizer(origin))
    recipe, kept = resolve_recipe(
        request, config, structure, assets, stored, has_text=bool(sources)
    )
    layers = planned_layers(structure, recipe)
    machine = machine_for(device, precision, max_memory, plan_for, dry_run, progress)
    only_warns = dry_run and not plan_for
    plan_with = partial(
        checked_plan, config, structure, layers, recipe, fits=True, only_warns=only_warns
    )
    plan = plan_with(sources, machine, progress)
    if not teachers.is_built_in(config):
        progress.warn(
            "A packed file holds no code, so `shamanq-run` cannot run this model. "
            "`load_transformers` can, once your program has registered the model's classes."
        )

    def planned(calibration: Calibration | None) -> QuantizeResult:
        result = outline(config, structure, layers, recipe, calibration, plan)
        return replace(result, ranks_final=not recipe.measures_ranks)

    if is_estimate:
        return planned(None)
    tokenizer = teachers.load_tokenizer(origin)
    if not stored:
        teachers.check_tokenizer(origin, tokenizer)
    read = partial(_read, recipe, tokenizer, config.vocab_size, encoding, begun, progress)
    sources = [*map(lasting_name, sources)]
    if dry_run:
        return planned(read(sources) if sources else None)
    with joined(torch.device(machine.device)) as group:
        if sources:
            calibration = read(sources)
        else:
            calibration = read_default_text(read, recipe, tokenizer, stored, progress, group)
            sources = calibration.sources
            plan = plan_with(sources, machine, Silent())

        folder, assets = folder_with_room(output, plan), teachers.tokenizer_assets(tokenizer)
        origin = replace(origin, revision=teachers.revision_of(origin))
        teacher = teachers.load_model(origin)
        if structure.tied and not teacher.config.tie_word_embeddings:
            progress.warn(f"{model} holds a head of its own, so both tables are kept.")
            del teacher
            return again(untied=True)
        fingerprints = fingerprints_of(teacher, origin)
        earlier = RunFolder(reuse_statistics) if reuse_statistics else None
        model_sha256 = fingerprints.as_in(
            *(r.record().fit["model_sha256"] for r in (begun, earlier) if r)
        )
        wanted = Record(
            fit=text_identity(model_sha256, calibration) | fit_settings(recipe),
            training=training_settings(recipe),
            recipe=asdict(recipe),
            kept=kept,
            teacher=lasting_name(model),
            revision=origin.revision,
            sources=sources,
            encoding=encoding,
            licence=stored.licence if stored and stored.licence else licence_of(model),
        )
        if earlier:
            check_earlier_work(earlier, wanted)
        plan = agreed(plan, group)
        fit = _FirstHalf(teacher, structure, plan, recipe.seq_len)
        del teacher
        with holding(folder, wanted, plan, group, progress) as lost:
            if lost or not group.led(folder.result.exists):
                if earlier:
                    group.led(lambda: adopt_earlier_work(earlier, folder, structure, progress))
                fit.run(calibration, tokenizer, assets, lost, folder, group, progress)
                del fit
                SecondHalf(
                    origin=origin,
                    tokenizer=tokenizer,
                    assets=assets,
                    teacher_sha256=fingerprints.weights,
                    structure=structure,
                    calibration=calibration,
                ).run(plan, folder, group, progress)
            kl, tokens = group.led(lambda: concluded(folder, progress))
    layers = folder.read_result().manifest.layers
    result = outline(config, structure, layers, recipe, calibration, plan)
    return replace(result, held_out_kl=kl, trained_tokens=tokens)


def _holds_a_head_of_its_own(
    origin: teachers.Origin, structure: Structure, progress: Progress
) -> bool:
    """For a dry run, which so meets the faults of a local checkpoint too."""
    if 4 * structure.parameters > free_memory(torch.device("cpu")):
        progress.note("The weights are too large to load here, so they have not been checked.")
        return False
    teacher = teachers.load_model(origin)
    return bool(structure.tied) and not teacher.config.tie_word_embeddings


class _FirstHalf:
    """Made before the folder is claimed, so that a model which cannot be replayed leaves none."""

    def __init__(
        self, teacher: teachers.Model, structure: Structure, plan: Plan, length: int
    ) -> None:
        self._teacher, self._structure, self._choice = teacher, structure, plan.fit
        self._device, dtype = torch.device(plan.machine.device), plan.machine.dtype
        offloaded, recompute = plan.fit.offload, plan.fit.recompute
        place(
            teacher, structure.blocks, self._device, dtype, offloaded=offloaded, recompute=recompute
        )
        ids = torch.arange(length) % teacher.config.vocab_size
        self._blocks, self._head = capture_blocks(teacher, structure, ids), find_head(teacher)

    def run(
        self,
        calibration: Calibration,
        tokenizer: teachers.Tokenizer,
        assets: dict[str, str],
        lost: list[Path],
        folder: RunFolder,
        group: ProcessGroup,
        progress: Progress,
    ) -> None:
        teacher, structure, recipe = self._teacher, self._structure, calibration.recipe
        with progress.stage(stages.TEXT):
            samples = prepare_windows(calibration, teacher, tokenizer, folder, group, progress)
        warn_if_thin(samples, max(shape.columns for shape in structure.shapes.values()), progress)
        group.led(folder.update_record)
        fit = Fit(
            model=teacher,
            blocks=self._blocks,
            head=self._head,
            samples=samples,
            assets=assets,
            structure=structure,
            recipe=recipe,
            budget=self._choice.statistics_budget,
            folder=folder,
            group=group,
            progress=progress,
        )
        made = [
            *StoredStudent(folder, len(structure.blocks)).names(),
            *[TABLES] * recipe.has_tables,
        ]
        of_the_fit = {folder.path / part for part in (FIRST_CURVATURE, SENSITIVITY, f"{FIT}/probe")}
        if not group.led(lambda: folder.has(*made)) or of_the_fit & {path.parent for path in lost}:
            fit.run()
        else:
            fit.measure(layers=False)


def _read(
    recipe: Recipe,
    tokenizer: teachers.Tokenizer,
    rows: int,
    encoding: str | None,
    begun: RunFolder | None,
    progress: Progress,
    sources: Sequence[str],
) -> Calibration:
    stored = stored_corpora(begun) if begun else {}
    try:
        return read_calibration(sources, recipe, tokenizer, rows, encoding, progress, stored)
    except HubError:
        record = begun.record() if begun and begun.has(WINDOWS) else None
        if not record or recipe.tokens or (record.version > 1 and record.sources != sources):
            raise
    progress.warn("The Hub does not serve the text, so the run goes on with the windows it has.")
    from_teacher = record.fit["calibration_from_teacher"]
    return Calibration(recipe, [], from_teacher, record.fit["calibration_sha256"])
