"""Take a run folder for one job: lock it, hold it to its identity, and find what is damaged."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from filelock import FileLock, Timeout

from shamanq_formats import FormatError, ShamanQError
from shamanq_formats.atomic import PARTIAL_SUFFIX
from shamanq_formats.reader import read

from ..progress import Progress
from .folder import EARLIER, TRAINING, WORK, RunFolder
from .identity import changes
from .migration import fixed_changes, upgrade
from .record import Record
from .tensor_files import digest, load_json, load_tensors, save_json

_LOCK = ".lock"


@contextmanager
def locked(
    folder: RunFolder, wanted: Record, conflict: Callable[[Record], str], progress: Progress
) -> Iterator[list[Path]]:
    """Yield the files that were lost since the last attempt. A refusal changes nothing.

    `conflict` says what a stored run's files depend on that is not as wanted.
    """
    path = folder.path
    if path.exists() and not folder.is_begun() and not _is_empty(path):
        raise ShamanQError(f"{path} exists and is not a run folder. Choose another -o.")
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
            yield _reopen(folder, wanted, conflict, progress)
        else:
            folder.save_record(wanted)
            yield []
    finally:
        lock.release()


def _is_empty(path: Path) -> bool:
    return path.is_dir() and all(
        entry.name == _LOCK or entry.suffix == PARTIAL_SUFFIX for entry in path.iterdir()
    )


def _reopen(
    folder: RunFolder, wanted: Record, conflict: Callable[[Record], str], progress: Progress
) -> list[Path]:
    stored = folder.record()
    retraining = changes(stored.training, wanted.training) if stored.training else ""
    is_finished = folder.result.exists()
    if changed := fixed_changes(stored, wanted, is_finished=is_finished) or conflict(stored):
        raise ShamanQError(
            f"{folder.path} holds another run: {changed}. "
            "Repeat the earlier command to go on with it, or choose another -o."
        )
    for leftover in folder.path.rglob(f".*{PARTIAL_SUFFIX}"):
        leftover.unlink()
    lost = _audit(folder, stored, progress)
    if not wanted.training and not changes(stored.fit, wanted.fit):
        return lost  # a forecast, which leaves the run as it is
    if not upgrade(folder.path, stored, is_finished=is_finished and not lost):
        return []
    record = replace(wanted, licence=stored.licence or wanted.licence)
    if retraining:
        aside = _swap_training(folder, stored, record)
        progress.note(f"Training again from the fit: {retraining}. The earlier one is in {aside}.")
    else:
        folder.save_record(replace(record, files=stored.files, history=stored.history))
    return lost


def _audit(folder: RunFolder, record: Record, progress: Progress) -> list[Path]:
    """Delete what is damaged, so that the run makes it again like anything else that it lacks."""
    unsound = [path for path in folder.records if load_json(path) is None]
    if len(unsound) < len(folder.records):  # or else the record is from before checksums
        for path in unsound:
            progress.warn(f"{path} is missing or damaged, and is made again.")
    files = [*folder.lasting_files(), *(folder.path / WORK).rglob("*.safetensors")]
    damaged = [path for path in files if not _is_sound(path)]
    for path in damaged:
        progress.warn(f"{path} is damaged, and is made again.")
    # A whole part that is gone was deleted on purpose, to save room.
    expected = [name for name in record.files if (folder.path / name.rpartition("/")[0]).exists()]
    missing = [folder.path / name for name in expected if not (folder.path / name).exists()]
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


def _swap_training(folder: RunFolder, stored: Record, wanted: Record) -> Path:
    """Set the present training aside, and bring back one that had the wanted settings.

    Each half ends by writing the record, so a stop in the middle leaves no file under the
    settings of another.
    """
    aside, back = (folder.path / EARLIER / digest(r.training)[:8] for r in (stored, wanted))
    parts = (folder.result.name, folder.metrics.name, TRAINING)
    if stored.history or not (aside / "training.json").exists():
        save_json(aside / "training.json", {"settings": stored.training, "history": stored.history})
    _move(parts, folder.path, aside)
    history = (load_json(back / "training.json") or {}).get("history")
    folder.save_record(replace(wanted, history=history))
    _move(parts, back, folder.path)
    if back.exists():
        (back / "training.json").unlink(missing_ok=True)
        back.rmdir()
    return aside


def _move(names: tuple[str, ...], source: Path, target: Path) -> None:
    for name in names:
        if (source / name).exists():
            (source / name).replace(target / name)
