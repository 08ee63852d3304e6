"""Claim a run folder for one job: lock it, check that it holds the same run, and find damage."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from shamanq_formats import FormatError, ShamanQError
from shamanq_formats.atomic import PARTIAL_SUFFIX, check_writable
from shamanq_formats.reader import read

from ..progress import Progress
from . import legacy
from .context import Context
from .folder import (
    EARLIER,
    EMBEDDING_STATISTICS,
    STATISTICS,
    TEXT,
    TRAINING,
    WORK,
    RunFolder,
    runs_around,
)
from .identity import is_forecast_of_other_form, refuse_another_run
from .job import Job
from .own_files import remove_leftovers
from .record import Record, differences
from .tensor_files import digest, load_json, load_tensors, save_json

_LOCK = ".lock"
_SET_ASIDE_RECORD = "training.json"


def check_place(context: Context) -> None:
    """Refuse an output folder that no run can be made in."""
    if context.options.dry_run and context.options.output is None:
        return
    folder = context.folder
    path = folder.path
    if folder.is_begun():
        return
    if path.exists() and not _is_empty(path):
        raise ShamanQError(f"{path} exists and is not a run folder. Choose another -o.")
    if outer := runs_around(path):
        raise ShamanQError(f"{path} lies inside the run in {outer[0].path}. Choose another -o.")
    check_writable(folder.record_files[0])


@contextmanager
def claimed(
    folder: RunFolder, wanted: Record, job: Job, progress: Progress
) -> Iterator[list[Path]]:
    """Hold the folder, and yield the files that were lost since the last attempt.

    A refusal changes nothing in the folder.
    """
    path = folder.path
    lock = FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise ShamanQError(
            f"Another process is working in {path}. Wait for it, or choose another -o."
        ) from None
    except OSError as error:
        raise ShamanQError(f"Cannot use {path}: {error.strerror}.") from error
    try:
        if folder.is_begun():
            yield _reopen(folder, wanted, job, progress)
        else:
            folder.save_record(wanted)
            yield []
    finally:
        lock.release()


def _is_empty(path: Path) -> bool:
    """Say whether a directory holds nothing but what an attempt leaves before its first record."""
    return path.is_dir() and all(
        entry.name == _LOCK or entry.suffix == PARTIAL_SUFFIX for entry in path.iterdir()
    )


def _reopen(folder: RunFolder, wanted: Record, job: Job, progress: Progress) -> list[Path]:
    stored = folder.load_record()
    is_finished = folder.result.exists()
    refuse_another_run(folder, stored, wanted, job)
    remove_leftovers(folder.path)
    if is_forecast_of_other_form(stored, wanted, job):
        aside = _set_forecast_aside(folder, stored)
        folder.save_record(wanted)
        progress.note(
            f"A file of so few bits is measured on other amounts of text than a forecast, so the "
            f"run measures again. The forecast is now in {aside}."
        )
        return []
    lost = _audit(folder, stored, progress)
    is_forecast = not wanted.training
    if is_forecast and not differences(stored.fit, wanted.fit):
        return lost  # a forecast leaves the run's record as it is
    if not legacy.upgrade(folder, stored, is_finished=is_finished and not lost):
        return []
    record = replace(wanted, licence=stored.licence or wanted.licence)
    retraining = differences(stored.training, wanted.training) if stored.training else ""
    if retraining:
        aside = _swap_training(folder, stored, record)
        progress.note(f"Training again from the fit: {retraining}. The earlier one is in {aside}.")
    else:
        folder.save_record(replace(record, files=stored.files, history=stored.history))
    return lost


def _audit(folder: RunFolder, record: Record, progress: Progress) -> list[Path]:
    """Return the damaged and the missing files. Delete the former, so that they are made again."""
    unsound_records = [path for path in folder.record_files if load_json(path) is None]
    if len(unsound_records) == 1:  # if neither has a checksum, `legacy` has read the record
        progress.warn(f"{unsound_records[0]} is missing or damaged, and is made again.")
    files = [*folder.lasting_files(), *folder.tensor_files_in(WORK)]
    damaged = [path for path in files if not _is_sound(path)]
    for path in damaged:
        progress.warn(f"{path} is damaged, and is made again.")
    # A whole directory that is gone was deleted on purpose, to save room.
    listed = [folder.path / name for name in record.files]
    missing = [path for path in listed if path.parent.exists() and not path.exists()]
    for path in missing:
        progress.warn(f"{path} is missing, and is made again.")
    for path in damaged:
        path.unlink()
    return damaged + missing


def _is_sound(path: Path) -> bool:
    if path.suffix != ".sqpk":
        return load_tensors(path) is not None
    try:
        read(path)
    except FormatError:
        return False
    return True


def _set_forecast_aside(folder: RunFolder, stored: Record) -> Path:
    """Move a forecast into a run folder of its own. After a stop, the rest moves next time."""
    aside = RunFolder(folder.path / EARLIER / f"forecast-{digest(stored.fit)[:8]}")
    aside.save_record(stored)
    _move((TEXT, STATISTICS, folder.file(EMBEDDING_STATISTICS).name), folder.path, aside.path)
    folder.discard(WORK)
    return aside.path


def _swap_training(folder: RunFolder, stored: Record, wanted: Record) -> Path:
    """Set the present training aside, and bring back one that had the wanted settings, if any did.

    The record changes between the two moves. So a stop in the middle never leaves one training's
    files under the settings of another. Return where the present one went.
    """
    aside = folder.path / EARLIER / digest(stored.training)[:8]
    returning = folder.path / EARLIER / digest(wanted.training)[:8]
    names = (folder.result.name, folder.metrics.name, TRAINING)
    if stored.history or not (aside / _SET_ASIDE_RECORD).exists():
        save_json(
            aside / _SET_ASIDE_RECORD, {"settings": stored.training, "history": stored.history}
        )
    _move(names, folder.path, aside)
    history = (load_json(returning / _SET_ASIDE_RECORD) or {}).get("history")
    folder.save_record(replace(wanted, history=history))
    _move(names, returning, folder.path)
    if returning.exists():
        (returning / _SET_ASIDE_RECORD).unlink(missing_ok=True)
        with suppress(OSError):  # the user may have put a file there
            returning.rmdir()
    return aside


def _move(names: tuple[str, ...], source: Path, target: Path) -> None:
    for name in names:
        if (source / name).exists():
            (source / name).replace(target / name)
