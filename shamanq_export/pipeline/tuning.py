"""The job and the steps of `tune`, whose fit is a student that exists already."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile, read

from ..data.windows import window_length
from ..fitting.from_file import student_from_file
from ..models import teacher as teachers
from ..models.recorded import check_same_shapes, check_teacher, recorded_teacher, tied_as_in
from ..recipe.settings import (
    BitSettings,
    BlockSettings,
    CurvatureSettings,
    Recipe,
    RecipeError,
    SolverSettings,
    names_of,
)
from ..runs.folder import REPEAT, TABLE_STATISTICS, TABLES, RunFolder
from ..runs.identity import text_settings, training_settings
from ..runs.migration import with_form
from ..runs.students import StoredStudent
from ..runs.tables import record_of, save_tables
from ..runs.text import lasting_name, stored_corpora
from . import steps
from .job import Context, Job, Teacher
from .resolving import checked_plan, pinned, read_text
from .runner import Step
from .tables import table_bits_of, tables_at
from .work import Work


@dataclass(frozen=True, slots=True)
class Start:
    """What is tuned. Only a run folder has latents, and knows its teacher's path and its text."""

    file: PackedFile
    run: RunFolder | None = None
    teacher: str | None = None
    sources: Sequence[str] = ()
    encoding: str | None = None

    @classmethod
    def at(cls, path: Path) -> "Start":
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


def resolve_tuning(
    start: Start, teacher_name: str | None, settings: Mapping[str, Any], context: Context
) -> Job:
    options, manifest = context.options, start.file.manifest
    if options.output and start.run and options.folder.path.resolve() == start.run.path.resolve():
        raise ShamanQError(
            "`tune` writes a new run, and leaves its input alone. Choose another -o."
        )
    origin = recorded_teacher(manifest, teacher_name or start.teacher, options.trust_remote_code)
    origin = pinned(origin, context)
    teacher = Teacher(origin, tied_as_in(manifest, teachers.load_config(origin)))
    teacher.assets = start.file.assets
    check_same_shapes(manifest, teacher.structure, origin)
    recipe = _recipe(manifest.recipe, settings, teacher.config)
    sources = [*map(lasting_name, options.sources or start.sources)]
    encoding = options.encoding or (None if options.sources else start.encoding)
    plan = checked_plan(teacher, manifest.layers, recipe, sources, context, fits=False)
    calibration = None
    if not options.dry_run:
        known = stored_corpora(start.run) if start.run else {}
        calibration = read_text(teacher, recipe, sources, encoding, context, known)
        sources = sources or calibration.sources
        check_teacher(manifest, teacher.sha256, origin, context.progress)
    return Job(
        teacher=teacher,
        recipe=recipe,
        layers=manifest.layers,
        plan=plan,
        calibration=calibration,
        sources=sources,
        encoding=encoding,
        fit=text_settings(recipe) | {"student_sha256": start.sha256()},
        training=training_settings(recipe),
        donor=start.run,
        earlier_tokens=manifest.training.trained_tokens if manifest.training else 0,
    )


def tuning_steps(start: Start) -> list[Step]:
    of_tables = replace(
        steps.SENSITIVITY,
        files=lambda _: [TABLE_STATISTICS],
        run=lambda work: work.fit.measure(layers=False),
    )
    student = replace(
        steps.BLOCKS,
        files=lambda work: [*steps.BITS.files(work), *steps.BLOCKS.files(work)],
        run=partial(_take_student, start),
    )
    return [steps.TEXT, of_tables, student, steps.TRAINING, steps.RESULT]


def _take_student(start: Start, work: Work) -> None:
    fit = work.fit

    def take() -> None:
        if start.run:
            _take_latents(start.run, work)
        if fit.recipe.has_tables and not work.folder.has(TABLES):
            _take_tables(start.file, work)
        student_from_file(
            start.file, fit.model, fit.structure, fit.samples, fit.recipe, work.student
        )

    work.group.on_rank_zero(take)


def _take_latents(run: RunFolder, work: Work) -> None:
    work.folder.adopt(run, TABLES)
    if (history := run.record().history) is None:
        return
    best = StoredStudent(run, work.student.blocks, history["best_windows"])
    for theirs, ours in zip(best.names(), work.student.names(), strict=True):
        if not work.folder.adopt(run, theirs, ours):
            work.progress.warn(
                f"{run.file(theirs)} is missing or damaged, so that part starts from bare signs."
            )


def _take_tables(file: PackedFile, work: Work) -> None:
    """Take the file's embedding and head if they are those that it trained with."""
    recipe, tables = work.job.recipe, file.manifest.tables
    packed = {name: (table, file.parts(name)) for name, table in tables.items()}
    stored = sum(a.nbytes for _, parts in packed.values() for k, a in parts.items() if k != "taps")
    bits, found = (
        table_bits_of(recipe, file),
        8 * stored / sum(t.rows * t.columns for t in tables.values()),
    )
    has_bits = file.size <= recipe.size if recipe.size else abs(found - bits) < 0.5
    if not has_bits or not all(
        (table.tiers or table.filter) and record_of(table, parts).filter == table.filter
        for table, parts in packed.values()
    ):
        weights = {name: work.fit.model.get_submodule(name).weight.detach() for name in packed}
        packed = tables_at(bits, weights, file, work.folder, work.device, work.progress)
    save_tables(packed, work.folder)


def _recipe(stored: Mapping[str, Any], settings: Mapping[str, Any], config: Any) -> Recipe:
    known = names_of(Recipe)
    before = Recipe().updated(
        {name: value for name, value in with_form(stored).items() if name in known}
    )
    recipe = before.updated(settings)
    fixed = names_of(BitSettings, CurvatureSettings, SolverSettings, BlockSettings)
    if changed := [name for name in fixed if getattr(recipe, name) != getattr(before, name)]:
        raise RecipeError(
            f"{changed[0]} shapes the fit, which `tune` keeps. Use `quantize` for it."
        )
    recipe = replace(recipe, seq_len=window_length(recipe.seq_len, config, recipe.usual_seq_len))
    if not recipe.training_windows:
        raise RecipeError("This recipe trains nothing. Give --tokens, and rates above 0.")
    return recipe
