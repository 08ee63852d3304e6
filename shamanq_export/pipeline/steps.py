"""The steps of a run, in order: what each depends on, what it leaves, and what it does."""

from collections.abc import Callable, Collection

from shamanq_formats import ShamanQError

from .. import stages
from ..fitting.sensitivity import StoredSensitivity
from ..fitting.statistics import curvature_file, stored_forms
from ..recipe.settings import Recipe
from ..runs import folder as names
from ..runs.identity import CURVATURE_KEYS, TEXT_KEYS, changes
from ..runs.migration import as_donor
from ..runs.record import Record
from . import training
from .job import Context, Job
from .runner import Step, record_of
from .text import cut_windows
from .work import Work


def _reading(keys: Collection[str]) -> Callable[[Record, Record], str]:
    def changed(before: Record, now: Record) -> str:
        return changes(before.fit, {k: v for k, v in now.fit.items() if k in keys})

    return changed


def _reading_the_fit(before: Record, now: Record) -> str:
    return changes(before.fit, now.fit)


def _curvature_changes(before: Record, now: Record) -> str:
    """Whole matrices serve any recipe, and eigenpairs only one that reads the same."""
    has = stored_forms(Recipe(**before.recipe))
    needs = stored_forms(Recipe(**now.recipe)) if now.training else {}
    serves = all(letter in has and has[letter] in (None, form) for letter, form in needs.items())
    return SENSITIVITY.changes(before, now) or ("" if serves else _reading_the_fit(before, now))


def _sensitivity_files(work: Work) -> list[str]:
    groups = work.groups if work.job.recipe.reads_sensitivity else ()
    return [names.TABLE_STATISTICS, *map(StoredSensitivity.file_of, groups)]


def _curvature_files(work: Work) -> list[str]:
    layers = work.job.layers if work.job.recipe.reconstructs else ()
    return [curvature_file(layer, 0) for layer in layers]


TEXT = Step(
    name=stages.TEXT,
    changes=_reading(TEXT_KEYS),
    parts=["text", f"{names.WINDOWS}.safetensors"],
    files=lambda _: [names.WINDOWS, names.HELD_OUT],
    run=cut_windows,
)
SENSITIVITY = Step(
    name=stages.SENSITIVITY,
    needs=[stages.TEXT],
    changes=_reading(CURVATURE_KEYS),
    parts=[names.SENSITIVITY, f"{names.TABLE_STATISTICS}.safetensors"],
    files=_sensitivity_files,
    run=lambda work: work.fit.measure(layers=work.job.recipe.reads_sensitivity),
)
CURVATURE = Step(
    name=stages.CURVATURE,
    needs=[stages.TEXT],
    changes=_curvature_changes,
    parts=[names.FIRST_CURVATURE],
    files=_curvature_files,
    run=lambda work: work.fit.gather_curvature(),
)
BITS = Step(
    name=stages.RANKS,
    needs=[stages.TEXT, stages.SENSITIVITY, stages.CURVATURE],
    changes=_reading_the_fit,
    parts=[f"{names.FIT}/probe"],
    files=lambda work: [work.student.ends, *[names.TABLES] * work.job.recipe.has_tables],
    run=lambda work: work.fit.make_ends(),
)
BLOCKS = Step(
    name=stages.BLOCKS,
    needs=[*BITS.needs, stages.RANKS],
    changes=_reading_the_fit,
    parts=[names.FIT],
    files=lambda work: [*map(work.student.block, range(work.student.blocks))],
    run=lambda work: work.fit.make_blocks(),
)
TRAINING = Step(
    name=stages.TRAINING,
    needs=[stages.TEXT, stages.RANKS, stages.BLOCKS],
    changes=_reading_the_fit,  # under other training settings, its files are set aside
    parts=[names.TRAINING, names.EARLIER],
    is_complete=training.is_trained,
    run=training.train,
)
RESULT = Step(
    name=stages.RESULT,
    needs=[stages.TRAINING],
    changes=_reading_the_fit,
    parts=[names.RESULT],
    is_complete=lambda work: work.folder.result.exists(),
    run=training.write_result,
)

QUANTIZE = TEXT, SENSITIVITY, CURVATURE, BITS, BLOCKS, TRAINING, RESULT


def check_donor(job: Job, context: Context) -> None:
    """Refuse a run to reuse statistics from, if they do not fit this one."""
    if not job.donor:
        return
    ours, path = record_of(job, context), job.donor.path
    theirs = as_donor(job.donor.record(), ours)
    if changed := SENSITIVITY.changes(theirs, ours):
        raise ShamanQError(
            f"The statistics in {path} do not fit this run: {changed}. "
            "Repeat those settings, or leave out --reuse-statistics."
        )
    if not job.donor.has(names.WINDOWS):
        raise ShamanQError(f"{path} has no statistics left. Leave out --reuse-statistics.")
    if job.recipe.reconstructs and CURVATURE.changes(theirs, ours):
        context.progress.warn(
            f"{path} kept only the curvature that its own recipe read, and this one reads "
            "more, so it is gathered again."
        )
