"""No command replaces a file that it did not make."""

from pathlib import Path

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import check_writable

from ..run.folder import RunFolder

_OPENING_BYTES = 1024


def check_output(path: Path, mark: str, flag: str) -> None:
    """Refuse a path that holds anything but an earlier output, which has `mark` near its start.

    `flag` is the option that named the path.
    """
    check_writable(path)
    if not path.exists():
        return
    if not path.is_file():
        raise ShamanQError(f"{path} is a folder, a pipe or a device. Choose another {flag}.")
    for folder in map(RunFolder, path.resolve().parents):
        if folder.owns(path) and folder.is_begun():
            raise ShamanQError(
                f"{path} is a file of the run in {folder.path}. Choose another {flag}."
            )
    with path.open("rb") as file:
        opening = file.read(_OPENING_BYTES)
    if opening and mark.encode() not in opening:
        raise ShamanQError(
            f"{path} exists, and this command did not make it. Remove it, or choose another {flag}."
        )
