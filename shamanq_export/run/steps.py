"""The steps of a run: what each depends on, what it leaves in the folder, and what it does."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from .. import step_names
from ..allocate.layers import Layers
from ..allocate.settle import settle_bits
from ..config.settings import Recipe
from ..factors.statistics import curvature_file, stored_forms
from ..methods import Method, method_for
from ..model.student import non_block_state
from ..trellis.method import TrellisMethod, measure_sensitivity
from ..trellis.sensitivity import StoredSensitivity
from . import finishing
from . import folder as layout
from .job import Job
from .record import MEASUREMENT_KEYS, TEXT_KEYS, Record, differences
from .text import cut_samples
from .workspace import Workspace


class Run:
    """A job that is under way."""

    def __init__(self, job: Job, workspace: Workspace) -> None:
        self.job = job
        self.workspace = workspace
        self.method: Method = method_for(job.recipe)(workspace)
        self.layers: Layers | None = None  # once this attempt has settled the bits


@dataclass(frozen=True, slots=True, kw_only=True)
class Step:
    name: str
    needs: Collection[str] = ()  # the steps whose files it reads
    # Says in words what differs between two records, of all that the step's files depend on.
    differences: Callable[[Record, Record], str]
    paths: Collection[str]  # within the run folder, that it writes to
    files: Callable[[Run], Sequence[str]] = lambda _: ()  # which another run can reuse
    is_complete: Callable[[Run], bool] = lambda _: True  # beyond having those files
    do: Callable[[Run], None]

    def is_done(self, run: Run) -> bool:
        return run.workspace.folder.has(*self.files(run)) and self.is_complete(run)

    def owns(self, run: Run, path: Path) -> bool:
        folder = run.workspace.folder
        owned = [folder.file(name) for name in self.files(run)]
        owned += [folder.path / name for name in self.paths]
        return any(path.is_relative_to(part) for part in owned)

    def has_begun(self, folder: layout.RunFolder) -> bool:
        return any((folder.path / name).exists() for name in self.paths)


def _differences_among(keys: Collection[str], before: Record, now: Record) -> str:
    return differences(before.fit, {key: value for key, value in now.fit.items() if key in keys})


def _fit_differences(before: Record, now: Record) -> str:
    return differences(before.fit, now.fit)


def _curvature_differences(before: Record, now: Record) -> str:
    """Whole matrices serve any recipe. Eigenpairs serve only one that reads the same ones."""
    if changed := _differences_among(MEASUREMENT_KEYS, before, now):
        return changed
    stored = stored_forms(Recipe.from_flat(before.recipe))
    is_forecast = not now.training
    wanted = {} if is_forecast else stored_forms(Recipe.from_flat(now.recipe))
    serves = all(side in stored and stored[side] in (None, form) for side, form in wanted.items())
    return "" if serves else _fit_differences(before, now)


def _sensitivity_files(run: Run) -> list[str]:
    of_layers = [StoredSensitivity.file_of(names) for names in run.workspace.layer_groups]
    return [layout.EMBEDDING_STATISTICS, *of_layers]


def _bits_files(run: Run) -> list[str]:
    names = [run.workspace.student.non_block_file]
    if run.job.recipe.budget.includes_embeddings:
        names.append(layout.EMBEDDINGS)
    return names


def _settle_bits(run: Run) -> None:
    """Settle the bits, and save all of the student but its blocks."""
    workspace = run.workspace
    run.layers = settle_bits(workspace, run.method.propose_layers())
    state = non_block_state(workspace.load_runner().model, workspace.structure)
    save = partial(workspace.folder.save, workspace.student.non_block_file, state)
    workspace.group.on_rank_zero(save)


def _quantize_blocks(run: Run) -> None:
    workspace = run.workspace
    student = workspace.student
    missing = workspace.group.on_rank_zero(
        lambda: [index for index in range(student.blocks) if not student.has_block(index)]
    )
    if missing:
        layers = run.layers or settle_bits(workspace, run.method.propose_layers())
        run.method.quantize_blocks(layers, missing)


TEXT = Step(
    name=step_names.TEXT,
    differences=partial(_differences_among, TEXT_KEYS),
    paths=[layout.TEXT, f"{layout.SAMPLES}.safetensors"],
    files=lambda _: [layout.SAMPLES, layout.HELD_OUT],
    do=lambda run: cut_samples(run.workspace, run.job.text),
)
SENSITIVITY = Step(
    name=step_names.SENSITIVITY,
    needs=[step_names.TEXT],
    differences=partial(_differences_among, MEASUREMENT_KEYS),
    paths=[layout.SENSITIVITY, f"{layout.EMBEDDING_STATISTICS}.safetensors"],
    files=_sensitivity_files,
    do=lambda run: TrellisMethod(run.workspace).measure(),
)
# The embedding and head are always filtered signs, so every run measures at least those.
EMBEDDING_SENSITIVITY = replace(
    SENSITIVITY,
    files=lambda _: [layout.EMBEDDING_STATISTICS],
    do=lambda run: measure_sensitivity(run.workspace, of_layers=False),
)
CURVATURE = Step(
    name=step_names.CURVATURE,
    needs=[step_names.TEXT],
    differences=_curvature_differences,
    paths=[layout.FIRST_CURVATURE],
    files=lambda run: [curvature_file(layer, before_block=0) for layer in run.job.layers],
    do=lambda run: run.method.measure(),
)
BITS = Step(
    name=step_names.BITS,
    needs=[step_names.TEXT, step_names.SENSITIVITY, step_names.CURVATURE],
    differences=_fit_differences,
    paths=[layout.RANK_PROBES],
    files=_bits_files,
    do=_settle_bits,
)
BLOCKS = Step(
    name=step_names.BLOCKS,
    needs=[*BITS.needs, step_names.BITS],
    differences=_fit_differences,
    paths=[layout.FIT],
    files=lambda run: run.workspace.student.block_files(),
    do=_quantize_blocks,
)
TRAINING = Step(
    name=step_names.TRAINING,
    needs=[step_names.TEXT, step_names.BITS, step_names.BLOCKS],
    differences=_fit_differences,  # other training settings only set its files aside
    paths=[layout.TRAINING, layout.EARLIER],
    is_complete=lambda run: finishing.has_best_student(run.workspace),
    do=lambda run: finishing.train(run.job, run.workspace),
)
SCORING = replace(TRAINING, name=step_names.SCORING, do=lambda run: finishing.score(run.workspace))
RESULT = Step(
    name=step_names.RESULT,
    needs=[step_names.TRAINING, step_names.SCORING],
    differences=_fit_differences,
    paths=[layout.RESULT],
    is_complete=lambda run: run.workspace.folder.result.exists(),
    do=lambda run: finishing.write_result(run.job, run.workspace),
)

# Every step whose files a folder may hold, whichever command began it.
ALL = TEXT, SENSITIVITY, CURVATURE, BITS, BLOCKS, TRAINING, RESULT
OF_A_FORECAST = [TEXT, SENSITIVITY]


def of_quantize(recipe: Recipe) -> list[Step]:
    if method_for(recipe) is TrellisMethod:
        measuring = [SENSITIVITY]
    elif recipe.budget.needs_layer_sensitivity:
        measuring = [SENSITIVITY, CURVATURE]
    else:
        measuring = [EMBEDDING_SENSITIVITY, CURVATURE]
    finishing_step = TRAINING if recipe.training_sequences else SCORING
    return [TEXT, *measuring, BITS, BLOCKS, finishing_step, RESULT]
