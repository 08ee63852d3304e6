"""Writes that leave either the old content or the new under the final name."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import ShamanQError

PARTIAL_SUFFIX = ".partial"


@contextmanager
def written_aside(path: Path) -> Iterator[Path]:
    """Yield a name beside `path` for a file or folder, and rename it once the body succeeds."""
    aside = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield aside
        for file in aside.iterdir() if aside.is_dir() else [aside]:
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())
        aside.replace(path)
    except OSError as error:
        raise ShamanQError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Nothing there was changed; free some space or choose another path."
        ) from error
    finally:
        if aside.is_dir():
            shutil.rmtree(aside)
        elif aside.exists():
            aside.unlink()
