"""Writes that leave either the old content or the new under the final name."""

import errno
import glob
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import ShamanQError

PARTIAL_SUFFIX = ".partial"


@contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """Yield a name beside `path` for a file or folder, and rename it once the body succeeds."""
    aside = _aside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_leftovers(path)
        mode = _mode_of_a_new_file(aside)
        yield aside
        for file in filter(Path.is_file, [aside, *aside.rglob("*")]):
            with suppress(PermissionError):  # some file systems have no modes
                file.chmod(mode)  # safetensors makes files that only their owner can read
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
        aside.replace(path)
    except OSError as error:
        raise _unwritable(path, error) from error
    finally:
        _remove(aside)


def check_writable(path: Path) -> None:
    """Raise now the error that `written_aside` would raise after the long work."""
    try:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        _mode_of_a_new_file(folder / _aside(path).name)
    except OSError as error:
        raise _unwritable(path, error) from error


def _remove_leftovers(path: Path) -> None:
    """Remove what a killed process was writing under this name."""
    if os.name == "nt":  # there, signal 0 would interrupt the process, and not just probe it
        return
    for leftover in path.parent.glob(f".{glob.escape(path.name)}.*{PARTIAL_SUFFIX}"):
        process = leftover.name.removeprefix(f".{path.name}.").removesuffix(PARTIAL_SUFFIX)
        with suppress(PermissionError, OverflowError, ValueError):
            try:
                os.kill(int(process), 0)
            except ProcessLookupError:
                _remove(leftover)


def _remove(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()


def _aside(path: Path) -> Path:
    return path.with_name(f".{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")


def _mode_of_a_new_file(path: Path) -> int:
    """Create a file and read its mode. Reading the umask would change it for every thread."""
    path.touch()
    try:
        return stat.S_IMODE(path.stat().st_mode)
    finally:
        path.unlink()


def _unwritable(path: Path, error: OSError) -> ShamanQError:
    way_out = (
        "free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, None) else "mend that"
    )
    return ShamanQError(
        f"Cannot write {path}: {error.strerror or error}. "
        f"Nothing there was changed; {way_out} or choose another path."
    )
