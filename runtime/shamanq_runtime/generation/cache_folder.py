"""The folder of --cache-dir: private, bounded in size, and with a checksum on every file."""

import os
import re
import stat
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from shamanq_formats import ShamanQError

_SUBFOLDER = "shamanq-prompts"
_OWN_FILE = re.compile(r"[0-9a-f-]{32,}\.(page|text)|writing-\w+\.tmp")
_PRIVATE = 0o700
_ZIP_BYTES = 256  # for each member, at the most

Members = Mapping[str, bytes | memoryview]


class DamagedError(Exception):
    """A file is missing, or is not as it was written."""


class CacheFolder:
    """Holds zip archives, since those check each member. The least recently used go first."""

    def __init__(self, parent: Path, most_bytes: int) -> None:
        self.most_bytes = most_bytes
        self.writer = ThreadPoolExecutor(1, "shamanq-cache")  # for all models of a server
        self._path = parent / _SUBFOLDER  # the parent may hold other files, and keeps its mode
        try:
            parent.mkdir(_PRIVATE, parents=True, exist_ok=True)
            self._path.mkdir(_PRIVATE, exist_ok=True)
            status = self._path.lstat()
            is_ours = sys.platform == "win32" or status.st_uid == os.getuid()
            if not (is_ours and stat.S_ISDIR(status.st_mode)):
                raise ShamanQError(
                    f"{self._path} is a link or belongs to another user, so the conversations "
                    "in it would not be private. Choose another --cache-dir."
                )
            self._path.chmod(_PRIVATE)
            self.make_room(0)
        except OSError as error:
            raise ShamanQError(
                f"Cannot use {parent} for the cache: {error.strerror}. Choose another --cache-dir."
            ) from error

    def names(self, pattern: str) -> list[str]:
        return [path.name for path in self._path.glob(pattern)]

    def read(self, name: str, *only: str) -> dict[str, bytes]:
        """Return a file's members. A damaged file is deleted, so that it is written again."""
        try:
            with zipfile.ZipFile(self._path / name) as archive:
                if archive.comment != name.encode():
                    raise ValueError("the file has been renamed")
                return {member: archive.read(member) for member in only or archive.namelist()}
        except Exception as error:  # damage can make zipfile fail in any way
            self.delete(name)
            raise DamagedError(name) from error

    def write(self, name: str, members: Members) -> None:
        handle, aside = tempfile.mkstemp(".tmp", "writing-", self._path)  # only its owner reads it
        try:
            with os.fdopen(handle, "wb") as file, zipfile.ZipFile(file, "w") as archive:
                archive.comment = name.encode()
                for member, data in members.items():
                    archive.writestr(member, data)
            Path(aside).replace(self._path / name)
        finally:
            Path(aside).unlink(missing_ok=True)

    def delete(self, name: str) -> None:
        with suppress(OSError):
            (self._path / name).unlink()

    def mark_used(self, names: Iterable[str]) -> set[str]:
        """Make these the newest files, the last of them most. Return those that are missing."""
        missing = set()
        for name in names:
            try:
                now = time.time_ns()  # the file system's own clock is too coarse to order them
                os.utime(self._path / name, ns=(now, now))
            except FileNotFoundError:
                missing.add(name)
        return missing

    def make_room(self, needed: int) -> None:
        files = []
        for path in self._path.iterdir():
            if _OWN_FILE.fullmatch(path.name):
                with suppress(FileNotFoundError):  # another server may share the folder
                    status = path.stat()
                    files.append((status.st_mtime_ns, status.st_size, path.name))
        excess = sum(size for _, size, _ in files) + needed - self.most_bytes
        for _, size, name in sorted(files):
            if excess <= 0:
                return
            self.delete(name)
            excess -= size


def bytes_on_disk(members: Members) -> int:
    return _ZIP_BYTES + sum(len(data) + _ZIP_BYTES for data in members.values())
