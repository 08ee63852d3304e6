"""Decide whether a mixture's experts are read from disk, and open its file for that."""

import os
import sys
import weakref
from contextlib import suppress

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile

from ...machine import available_memory

_PROCESS_BYTES = 200_000_000  # for the tokenizer and the activations, which come later


def expert_cache_bytes(file: PackedFile, other_bytes: int) -> int | None:
    """Return the memory that is left for recent experts, or None if the file is simply mapped.

    `other_bytes` are what the engine may need beside the file, such as a full KV cache.
    """
    stacks = {name: layer for name, layer in file.manifest.layers.items() if layer.experts}
    can_be_read = sys.platform != "win32" and all(layer.filter for layer in stacks.values())
    if not (stacks and file.seal and can_be_read):
        return None
    available = available_memory() - _PROCESS_BYTES
    if file.size <= available:
        return None
    resident = file.size - sum(file.parts(name)["signs"].nbytes for name in stacks)
    return max(available - resident - other_bytes, 0)


class ExpertFile:
    """The model's file, opened so that reads bypass the system's cache.

    Through that cache, every expert would be held twice, and would push out the dense weights.
    """

    def __init__(self, file: PackedFile) -> None:
        assert sys.platform != "win32" and file.path and file.seal
        import fcntl

        offset, checksum = file.seal
        try:
            self.descriptor = os.open(file.path, os.O_RDONLY)
            weakref.finalize(self, os.close, self.descriptor)
            is_the_same = os.pread(self.descriptor, len(checksum), offset) == checksum
        except OSError:
            is_the_same = False
        if not is_the_same:
            raise ShamanQError(f"{file.path} was replaced while it was opened. Open it again.")
        with suppress(OSError):  # not every file system can
            if sys.platform == "darwin":
                fcntl.fcntl(self.descriptor, fcntl.F_NOCACHE, 1)
            else:
                fcntl.fcntl(self.descriptor, fcntl.F_SETFL, os.O_DIRECT)
