"""Tokenize documents, and cut windows from the tokens."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from shamanq_formats import ShamanQError

from ..models.teacher import Config, Tokenizer, context_length
from .rendering import render
from .rows import Conversation, Document
from .tokens import TokenFile, added_around, ids_in_pieces

_USUAL_LENGTH = 2048
_HASHED_AT_ONCE = 1 << 20


@dataclass(frozen=True, slots=True)
class Corpus:
    source: str
    ids: Tensor | TokenFile  # every document, with separators between them
    tokens: int  # of the documents alone
    start: tuple[int, ...] = ()  # what the model's prompts begin with, and so every window
    goes_on: bool = False  # the source has more than was read

    def whole_windows(self, length: int) -> int:
        if len(self.ids) - self._first() + len(self.start) < length:
            raise ShamanQError(
                f"{self.source} has {self.tokens:,} tokens, and one window takes {length:,}. "
                "Give more text, or lower --seq-len."
            )
        return (len(self.ids) - self._first()) // (length - len(self.start))

    def consecutive_windows(self, length: int, most: int | None = None) -> Tensor:
        numbers = range(self.whole_windows(length))[:most]
        return torch.stack([self.window(number, length) for number in numbers])

    def count_windows(self, length: int) -> int:
        """A last window overlaps the one before it, so that no text is left out."""
        rest = (len(self.ids) - self._first()) % (length - len(self.start))
        return self.whole_windows(length) + bool(rest)

    def window(self, index: int, length: int) -> Tensor:
        own = length - len(self.start)
        at = min(self._first() + index * own, len(self.ids) - own)
        if self._opens_at(at) and at + length <= len(self.ids):
            return self.ids[at : at + length].long()
        return torch.cat([torch.tensor(self.start).long(), self.ids[at : at + own]])

    def _first(self) -> int:
        return len(self.start) if self._opens_at(0) else 0

    def _opens_at(self, at: int) -> bool:
        return tuple(self.ids[at : at + len(self.start)].tolist()) == self.start


def window_length(wanted: int | None, config: Config, usual: int = _USUAL_LENGTH) -> int:
    limit = context_length(config)
    if not wanted:
        return min(usual, limit or usual)
    if limit and wanted > limit:
        raise ShamanQError(
            f"--seq-len {wanted:,} is above the model's context of {limit:,} tokens. "
            "Lower it, or leave it out."
        )
    return wanted


def tokenize(
    source: str,
    documents: Iterable[Document],
    tokenizer: Tokenizer,
    rows: int,
    warn: Callable[[str], None] = lambda _: None,
    enough: float = math.inf,
) -> Corpus:
    """Return the first `enough` tokens, and read no further."""
    return next(stretches(source, documents, tokenizer, rows, warn, enough))


def stretches(
    source: str,
    documents: Iterable[Document],
    tokenizer: Tokenizer,
    rows: int,
    warn: Callable[[str], None],
    size: float,
) -> Iterator[Corpus]:
    """Yield `size` tokens at a time. The end token separates documents, unless they end a line."""
    ids, tokens, left_out = TokenFile(), 0, Counter[str]()

    def finished(*, goes_on: bool) -> Corpus:
        if dropped := +left_out:
            amounts = ", ".join(f"{count:,} characters of {key}" for key, count in dropped.items())
            warn(f"The model's chat template leaves out some of {source}: {amounts}.")
        return Corpus(source, ids.settled(), tokens, tuple(added_around(tokenizer)[0]), goes_on)

    for part, counts in _parts(source, documents, tokenizer, rows, left_out):
        if part and max(part) >= rows:
            token = tokenizer.convert_ids_to_tokens(max(part))
            raise ShamanQError(
                f"{source} holds {token!r}, for which the model has no row. Remove it."
            )
        at = 0
        while at < len(part):
            if len(ids) >= size:
                yield finished(goes_on=True)
                ids, tokens = TokenFile(), 0
            taken = part[at : at + int(min(size - len(ids), len(part)))]
            ids.extend(taken)
            tokens, at = tokens + counts * len(taken), at + len(taken)
    yield finished(goes_on=False)


def _parts(
    source: str,
    documents: Iterable[Document],
    tokenizer: Tokenizer,
    rows: int,
    left_out: Counter[str],
) -> Iterator[tuple[list[int], bool]]:
    """Stretches of ids, and whether each belongs to a document."""
    end, around, last = tokenizer.eos_token_id, added_around(tokenizer), "\n"
    has_end = end is not None and end < rows
    separator = [end] if has_end else tokenizer.encode("\n\n", add_special_tokens=False)

    def watched(pieces: Iterable[str]) -> Iterator[str]:
        nonlocal last
        for piece in pieces:
            last = piece[-1:] or last
            yield piece

    for document in documents:
        if last != "\n":
            yield separator, False
        before, after = around
        if isinstance(document, Conversation):
            before, after = ([], []) if tokenizer.chat_template else around
            document = render(document, tokenizer, source, left_out)
        pieces = [document] if isinstance(document, str) else document.pieces
        yield before, True
        yield from ((ids, True) for ids in ids_in_pieces(watched(pieces), tokenizer))
        yield after, True


def fingerprint(corpora: Sequence[Corpus]) -> str:
    """SHA-256 of the ids, as little-endian 32-bit integers."""
    digest = hashlib.sha256()
    for ids in (corpus.ids for corpus in corpora):
        for at in range(0, len(ids), _HASHED_AT_ONCE):
            digest.update(ids[at : at + _HASHED_AT_ONCE].numpy().astype("<i4").tobytes())
    return digest.hexdigest()


def share_out(total: int, available: Sequence[int], weights: Sequence[float] = ()) -> list[int]:
    """Share by weight, or else equally. What a small source cannot give goes to the others."""
    shares, parts = [0] * len(available), [*map(Fraction, weights or [1] * len(available))]
    order = sorted(range(len(available)), key=lambda index: available[index] / parts[index])
    for done, index in enumerate(order):
        fair = (total - sum(shares)) * parts[index] // sum(parts[later] for later in order[done:])
        shares[index] = min(available[index], fair)
    return shares


def interleave(parts: Sequence[Tensor]) -> Tensor:
    """Spread each source evenly, since some stages take only the first windows."""
    places = torch.cat([(torch.arange(len(part)) + 0.5) / max(len(part), 1) for part in parts])
    return torch.cat(list(parts))[places.argsort(stable=True)]
