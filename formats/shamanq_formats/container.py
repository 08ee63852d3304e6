"""The safetensors container: find its header, and view its tensors with no copy."""

import errno
import json
import math
import mmap
import os
from contextlib import suppress
from io import BufferedReader
from pathlib import Path
from typing import Any

import numpy as np

from .dtypes import DTYPES, Array
from .errors import FormatError, ManifestError, NotSqpkError, ShamanQError, TruncatedError
from .schema import MAX_HEADER_BYTES, is_count, mapping, require


def map_file(path: Path, copy_below: int) -> mmap.mmap:
    """Map a file into memory. One that is smaller than `copy_below` bytes is copied instead."""
    try:
        with path.open("rb") as file:
            if not file.read(1):
                raise NotSqpkError("the file is empty")
            size = os.fstat(file.fileno()).st_size
            if 0 < size < copy_below:
                return _copied(file, size)
            # torch wants writable arrays, and copy on write costs nothing until a write. But the
            # system refuses such a map if it is larger than the memory.
            with suppress(OSError):
                return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except PermissionError as error:
        raise ShamanQError(f"No permission to read {path}. Ask its owner for it.") from error
    except OSError as error:
        if error.errno == errno.ENOMEM:
            raise MemoryError from error
        raise FormatError(error.strerror or str(error)) from error


def _copied(file: BufferedReader, size: int) -> mmap.mmap:
    # Only private memory gets huge pages, but Windows would count a private copy twice.
    memory = mmap.mmap(-1, size, access=mmap.ACCESS_WRITE if os.name == "nt" else mmap.ACCESS_COPY)
    with suppress(AttributeError, OSError):  # not every system has huge pages
        memory.madvise(mmap.MADV_HUGEPAGE)
    file.seek(0)
    if file.readinto(memory) != size:
        raise TruncatedError("the file shrank while it was read")
    return memory


def parse_json(text: str | bytes, what: str) -> dict[str, Any]:
    try:
        return mapping(json.loads(text), what)
    except (ValueError, RecursionError) as error:
        raise ManifestError(f"{what} is not valid JSON") from error


def read_header(data: mmap.mmap) -> tuple[dict[str, Any], int]:
    """Return the header and the offset of the first tensor."""
    if data[:4] == b"GGUF":
        raise NotSqpkError("this is a GGUF file")
    if data[8:9] != b"{":
        raise NotSqpkError("it does not start with a safetensors header")
    size = int.from_bytes(data[:8], "little")
    require(size <= MAX_HEADER_BYTES, f"the header claims {size:,} bytes, above the limit")
    if 8 + size > len(data):
        raise TruncatedError("the file ends inside its header")
    return parse_json(data[8 : 8 + size], "the header"), 8 + size


def view_tensors(data: mmap.mmap, entries: dict[str, Any], start: int) -> dict[str, Array]:
    """Return a view of each tensor.

    They must cover the rest of the file exactly, so that no byte escapes a checksum.
    """
    spans = sorted(_span(name, entry) for name, entry in entries.items())
    position = 0
    for begin, end, name in spans:
        require(begin == position, f"{name} leaves a gap or overlaps another tensor")
        position = end
    if start + position > len(data):
        raise TruncatedError(f"the file is cut short by {start + position - len(data):,} bytes")
    require(start + position == len(data), "bytes follow the last tensor")
    tensors = {}
    for begin, _, name in spans:
        dtype = DTYPES[entries[name]["dtype"]]
        shape = entries[name]["shape"]
        require((start + begin) % dtype.itemsize == 0, f"{name} is not aligned")
        tensors[name] = np.frombuffer(data, dtype, math.prod(shape), start + begin).reshape(shape)
    return tensors


def _span(name: str, raw: object) -> tuple[int, int, str]:
    """Check a tensor's entry in the header, and return its first byte, its end and its name."""
    entry = mapping(raw, name)
    match entry.get("dtype"), entry.get("shape"), entry.get("data_offsets"):
        case str(dtype), list(shape), [begin, end] if (
            dtype in DTYPES
            and len(shape) <= 5
            and all(is_count(size, 1, 1 << 40) for size in shape)
            and all(is_count(offset, 0, 1 << 50) for offset in (begin, end))
            and end - begin == math.prod(shape) * DTYPES[dtype].itemsize
        ):
            return begin, end, name
    raise ManifestError(f"the type, shape and offsets of {name} do not agree")
