"""A file's bytes as a stream, whatever it is compressed with."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import zstandard

from shamanq_formats import ShamanQError

COMPRESSED_SUFFIXES = (".gz", ".xz", ".bz2", ".zst", ".zstd")

_CHUNK = 1 << 20
_CHECKED_CHUNKS = 32
_LONGEST_LINE = 512 << 20  # bytes; a longer one is no text that anybody wrote
_OPENERS: dict[bytes | tuple[bytes, ...], Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    b"\xfd7zXZ\0": lzma.LZMAFile,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.BZ2File,
}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_ZSTANDARD_READ = 1 << 9  # bytes at a time, since they may grow 30,000-fold


def chunks_of(path: Path) -> Iterator[bytes]:
    """Yield a file's content. Its first bytes say how it is compressed, whatever its name."""
    with _explained(path), path.open("rb") as file:
        head = file.peek(10)
        if head.startswith(_ZSTANDARD):
            yield from _regrouped(_zstandard_frames(file))
            return
        opener = next((opens for magic, opens in _OPENERS.items() if head.startswith(magic)), None)
        source = opener(file) if opener else file
        while chunk := source.read(_CHUNK):
            yield chunk


def check_lines(path: Path) -> None:
    """Refuse a file that begins with an endless line. A small archive can hold hours of one."""
    length = 0
    for number, chunk in enumerate(chunks_of(path)):
        length = 0 if b"\n" in chunk or b"\r" in chunk else length + len(chunk)
        if not length and number >= _CHECKED_CHUNKS:
            return
        if length > _LONGEST_LINE:
            raise ShamanQError(
                f"{path} has a line of more than {_LONGEST_LINE >> 20} MiB, which is the limit. "
                "Break it into lines, or give a part of it."
            )


def _zstandard_frames(file: BinaryIO) -> Iterator[bytes]:
    """Decompress frame by frame, since the library's reader misses that a file is cut short."""
    frame = None
    data = b""
    while data := data or file.read(_ZSTANDARD_READ):
        frame = frame or zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()
        yield frame.decompress(data)
        data = b""
        if frame.eof:
            data = frame.unused_data
            frame = None
    if frame:
        raise EOFError("it is cut short")


def _regrouped(parts: Iterator[bytes]) -> Iterator[bytes]:
    """Yield the same bytes in chunks of equal size."""
    waiting = bytearray()
    for part in parts:
        waiting += part
        while len(waiting) >= _CHUNK:
            yield bytes(waiting[:_CHUNK])
            del waiting[:_CHUNK]
    if waiting:
        yield bytes(waiting)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ShamanQError(f"Cannot read {path}: {cause}.") from error
