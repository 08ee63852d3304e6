"""No command replaces a file that it did not make."""

from pathlib import Path

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import check_writable

from ..run.folder import runs_around

_OPENING_BYTES = 1024


def check_outside_runs(path: Path, flag: str) -> None:
    """Refuse a path that is a run's file, or lies in one of the directories that a run manages."""
    for folder in runs_around(path):
        if folder.owns(path):
            raise ShamanQError(
                f"{path} belongs to the run in {folder.path}. Choose another {flag}."
            )


def check_output(path: Path, mark: str, flag: str) -> None:
    """Refuse a path that holds anything but an earlier output, which has `mark` near its start.

    `flag` is the option that named the path.
    """
    check_writable(path)
    check_outside_runs(path, flag)
    if not path.exists():
        return
    if not path.is_file():
        raise ShamanQError(f"{path} is a folder, a pipe or a device. Choose another {flag}.")

    with path.open("rb") as file:
        opening = file.read(_OPENING_BYTES)
    if opening and mark.encode() not in opening:
        raise ShamanQError(
            f"{path} exists, and this command did not make it. Remove it, or choose another {flag}."
        )
