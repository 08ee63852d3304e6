"""`--reuse-statistics`: take over what an earlier run has computed for the same model and text."""

from shamanq_formats import ShamanQError

from ..models.structure import Structure
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.folder import HELD_OUT, SENSITIVITY, TABLE_STATISTICS, TABLES, WINDOWS, RunFolder
from ..runs.identity import CURVATURE_KEYS, changes
from ..runs.record import Record
from ..runs.students import StoredStudent
from .statistics import curvature_file, stored_forms

_SINCE_VERSION_2 = ("held_out_samples", "self_text")


def check_earlier_work(earlier: RunFolder, wanted: Record) -> None:
    record = earlier.record()
    keys = [key for key in CURVATURE_KEYS if record.version > 1 or key not in _SINCE_VERSION_2]
    if changed := changes(record.fit, {key: wanted.fit[key] for key in keys}):
        raise ShamanQError(
            f"The statistics in {earlier.path} do not fit this run: {changed}. "
            "Repeat those settings, or leave out --reuse-statistics."
        )
    if not earlier.has(WINDOWS):
        raise ShamanQError(f"{earlier.path} has no statistics left. Leave out --reuse-statistics.")


def adopt_earlier_work(
    earlier: RunFolder, folder: RunFolder, structure: Structure, progress: Progress
) -> None:
    """The fit too, if it would come out the same."""
    theirs, ours = earlier.record(), folder.record()
    names = [WINDOWS, HELD_OUT, TABLE_STATISTICS]
    has = dict.fromkeys("ag") if theirs.version == 1 else stored_forms(Recipe(**theirs.recipe))
    needs = stored_forms(Recipe(**ours.recipe))
    names += [f"{SENSITIVITY}/{layer}" for layer in structure.layers]
    if all(letter in has and has[letter] in (None, form) for letter, form in needs.items()):
        names += [curvature_file(layer, 0) for layer in structure.layers]
    elif Recipe(**ours.recipe).reconstructs:
        progress.warn(
            f"{earlier.path} kept only the curvature that its own recipe read, and this one reads "
            "more, so it is gathered again."
        )
    if theirs.fit == ours.fit:
        names += [*StoredStudent(earlier, len(structure.blocks)).names(), TABLES]
    for name in names:
        folder.adopt(earlier, name)
