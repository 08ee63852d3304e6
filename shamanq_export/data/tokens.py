"""Tokenize a text piece by piece, and keep its ids in memory only while they are few."""

import tempfile
import weakref
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from shamanq_formats import ShamanQError

from ..models.teacher import Tokenizer

_AT_ONCE = 1 << 17  # characters; a tokenizer takes some hundred bytes for each
_MARGIN = 1 << 10  # characters on each side of a cut that both passes see
_MOST_IN_MEMORY = 1 << 23  # tokens


class TokenFile:
    """Sliced like a tensor of int32."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(4 * _MOST_IN_MEMORY)  # noqa: SIM115
        self._length = 0
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, part: slice) -> Tensor:
        start, stop, _ = part.indices(self._length)
        self._file.seek(4 * start)
        return torch.tensor(np.frombuffer(self._file.read(4 * max(stop - start, 0)), "<i4"))

    def extend(self, ids: Sequence[int]) -> None:
        try:
            self._file.write(np.array(ids, "<i4").tobytes())
        except OSError as error:
            raise ShamanQError(
                f"Cannot write a temporary file: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder."
            ) from error
        self._length += len(ids)

    def settled(self) -> "Tensor | TokenFile":
        return self[:] if self._length <= _MOST_IN_MEMORY else self


def added_around(tokenizer: Tokenizer) -> tuple[list[int], list[int]]:
    """The tokens that it puts before a prompt, and after."""
    bare, whole = tokenizer.encode("a", add_special_tokens=False), tokenizer.encode("a")
    start = next((at for at in range(len(whole)) if whole[at : at + len(bare)] == bare), 0)
    return whole[:start], whole[start + len(bare) :]


def ids_in_pieces(pieces: Iterable[str], tokenizer: Tokenizer) -> Iterator[list[int]]:
    """The ids that the whole text would get, with no token added.

    Each pass begins a margin before the last one's cut, and ends a margin after its own.
    """
    text, done = "", 0  # the characters before `done` have given their tokens
    parts = (piece[at : at + _AT_ONCE] for piece in pieces for at in range(0, len(piece), _AT_ONCE))
    for part in parts:
        if len(text) >= _AT_ONCE:
            ids, starts = _encoded(text, tokenizer)
            last = min(bisect_left(starts, len(text) - _MARGIN), len(starts) - 1)
            cut = starts[last] if starts else len(text)
            yield ids[bisect_left(starts, done) : bisect_left(starts, cut)]
            origin = starts[bisect_left(starts, cut - _MARGIN)] if starts else cut
            text, done = text[origin:], cut - origin
        text += part
    ids, starts = _encoded(text, tokenizer)
    yield ids[bisect_left(starts, done) :]


def _encoded(text: str, tokenizer: Tokenizer) -> tuple[list[int], list[int]]:
    found = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
    return found["input_ids"], [start for start, _ in found["offset_mapping"]]
