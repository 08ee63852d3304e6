"""Tokenize a text piece by piece, and keep its ids in memory only while they are few."""

import tempfile
import weakref
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shamanq_formats import ShamanQError

from ..model.origin import Tokenizer

_AT_ONCE = 1 << 17  # characters; a tokenizer takes some hundred bytes of memory for each
_MARGIN = 1 << 10  # characters on each side of a cut, which both passes see
_MOST_IN_MEMORY = 1 << 23  # tokens
_ID_BYTES = 4


class AddedTokens(NamedTuple):
    """The special tokens that a tokenizer puts around a prompt."""

    before: list[int]
    after: list[int]


class TokenFile:
    """Ids that move to a temporary file once they are many. It is sliced like a tensor of int32."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_ID_BYTES * _MOST_IN_MEMORY)  # noqa: SIM115
        self._length = 0
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, part: slice) -> Tensor:
        start, stop, _ = part.indices(self._length)
        self._file.seek(_ID_BYTES * start)
        data = self._file.read(_ID_BYTES * max(stop - start, 0))
        return torch.tensor(np.frombuffer(data, "<i4"))

    def extend(self, ids: Sequence[int]) -> None:
        try:
            self._file.write(np.array(ids, "<i4").tobytes())
        except OSError as error:
            raise ShamanQError(
                f"Cannot write a temporary file: {error.strerror}. "
                "Free some space, or set TMPDIR to another folder."
            ) from error
        self._length += len(ids)

    def in_memory_if_small(self) -> "Tensor | TokenFile":
        return self[:] if self._length <= _MOST_IN_MEMORY else self


def added_around(tokenizer: Tokenizer) -> AddedTokens:
    bare = tokenizer.encode("a", add_special_tokens=False)
    whole = tokenizer.encode("a")
    start = next((at for at in range(len(whole)) if whole[at : at + len(bare)] == bare), 0)
    return AddedTokens(before=whole[:start], after=whole[start + len(bare) :])


def ids_in_pieces(pieces: Iterable[str], tokenizer: Tokenizer) -> Iterator[list[int]]:
    """Yield the ids that the whole text would get, with no special token added.

    A token depends on its neighbours. So each pass of the tokenizer begins a margin before the
    place where the last one was cut, and is itself cut a margin before its end.
    """
    text = ""
    done = 0  # the characters of `text` before this have given their tokens
    parts = (piece[at : at + _AT_ONCE] for piece in pieces for at in range(0, len(piece), _AT_ONCE))
    for part in parts:
        if len(text) >= _AT_ONCE:
            ids, starts = _encode_with_starts(text, tokenizer)
            cut = len(text)
            kept_from = cut
            if starts:
                cut = starts[min(bisect_left(starts, len(text) - _MARGIN), len(starts) - 1)]
                kept_from = starts[bisect_left(starts, cut - _MARGIN)]
            yield ids[bisect_left(starts, done) : bisect_left(starts, cut)]
            text = text[kept_from:]
            done = cut - kept_from
        text += part
    ids, starts = _encode_with_starts(text, tokenizer)
    yield ids[bisect_left(starts, done) :]


def _encode_with_starts(text: str, tokenizer: Tokenizer) -> tuple[list[int], list[int]]:
    """Return the ids, and the character at which each token starts."""
    encoded = tokenizer(text, add_special_tokens=False, return_offsets_mapping=True, verbose=False)
    return encoded["input_ids"], [start for start, _ in encoded["offset_mapping"]]
