"""Tokenize documents into a corpus, and cut sequences of equal length from it."""

import hashlib
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import ceil_div

from ..model.origin import Config, Tokenizer, context_length
from .rendering import render
from .rows import Conversation, Document
from .tokens import TokenFile, added_around, ids_in_pieces

_USUAL_LENGTH = 2048
_HASHED_AT_ONCE = 1 << 20


@dataclass(frozen=True, slots=True)
class Corpus:
    """The tokens of one source."""

    source: str
    ids: Tensor | TokenFile  # every document, with separators between them
    tokens: int  # of the documents alone
    start: tuple[int, ...] = ()  # the tokens that the model's prompts begin with, if any
    goes_on: bool = False  # the source has more than was read

    def count_whole_sequences(self, length: int) -> int:
        """Count the sequences that do not overlap. Refuse a text that fills none."""
        count = self._text_tokens() // (length - len(self.start))
        if count == 0:
            raise ShamanQError(
                f"{self.source} has {self.tokens:,} tokens, and one sequence takes {length:,}. "
                "Give more text, or lower --seq-len."
            )
        return count

    def count_sequences(self, length: int) -> int:
        """Count all sequences. The last may overlap the one before, so no text is left out."""
        self.count_whole_sequences(length)
        return ceil_div(self._text_tokens(), length - len(self.start))

    def consecutive_sequences(self, length: int, most: int | None = None) -> Tensor:
        indices = range(self.count_whole_sequences(length))[:most]
        return torch.stack([self.sequence(index, length) for index in indices])

    def sequence(self, index: int, length: int) -> Tensor:
        """Return one sequence. It begins with the start tokens, as a prompt does."""
        text_length = length - len(self.start)
        position = min(self._first_position() + index * text_length, len(self.ids) - text_length)
        if self._has_start_at(position) and position + length <= len(self.ids):
            return self.ids[position : position + length].long()
        text = self.ids[position : position + text_length]
        return torch.cat([torch.tensor(self.start).long(), text])

    def _text_tokens(self) -> int:
        return len(self.ids) - self._first_position()

    def _first_position(self) -> int:
        return len(self.start) if self._has_start_at(0) else 0

    def _has_start_at(self, position: int) -> bool:
        return tuple(self.ids[position : position + len(self.start)].tolist()) == self.start


def sequence_length(wanted: int | None, config: Config, usual: int = _USUAL_LENGTH) -> int:
    """Return the wanted length, or else the usual one, within the model's context."""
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
    vocabulary: int,
    warn: Callable[[str], None] = lambda _: None,
    enough: float = math.inf,
) -> Corpus:
    """Return a corpus of the first `enough` tokens, and read no further."""
    return next(tokenize_in_parts(source, documents, tokenizer, vocabulary, warn, enough))


def tokenize_in_parts(
    source: str,
    documents: Iterable[Document],
    tokenizer: Tokenizer,
    vocabulary: int,
    warn: Callable[[str], None],
    size: float,
) -> Iterator[Corpus]:
    """Yield a corpus for each `size` tokens. `vocabulary` is the number of the model's rows."""
    start = tuple(added_around(tokenizer).before)
    left_out = Counter[str]()  # characters that the chat template drops, by their field
    ids = TokenFile()
    document_tokens = 0

    def finished(*, goes_on: bool) -> Corpus:
        amounts = [f"{count:,} characters of {key}" for key, count in left_out.items() if count]
        if amounts:
            warn(f"The model's chat template leaves out some of {source}: {', '.join(amounts)}.")
        return Corpus(source, ids.in_memory_if_small(), document_tokens, start, goes_on)

    for piece, is_document in _token_pieces(source, documents, tokenizer, vocabulary, left_out):
        if piece and max(piece) >= vocabulary:
            token = tokenizer.convert_ids_to_tokens(max(piece))
            raise ShamanQError(
                f"{source} holds {token!r}, for which the model has no row. Remove it."
            )
        while piece:
            if len(ids) >= size:
                yield finished(goes_on=True)
                ids = TokenFile()
                document_tokens = 0
            taken = int(min(size - len(ids), len(piece)))
            ids.extend(piece[:taken])
            piece = piece[taken:]
            if is_document:
                document_tokens += taken
    yield finished(goes_on=False)


def fingerprint(corpora: Sequence[Corpus]) -> str:
    """Return the SHA-256 of all ids, as little-endian 32-bit integers."""
    digest = hashlib.sha256()
    for corpus in corpora:
        for start in range(0, len(corpus.ids), _HASHED_AT_ONCE):
            ids = corpus.ids[start : start + _HASHED_AT_ONCE]
            digest.update(ids.numpy().astype("<i4").tobytes())
    return digest.hexdigest()


def share_out(total: int, available: Sequence[int], weights: Sequence[float] = ()) -> list[int]:
    """Divide `total` by weight, or else equally. What a small source lacks goes to the others."""
    parts = [Fraction(weight) for weight in weights or [1] * len(available)]
    shares = [0] * len(available)
    scarcest_first = sorted(
        range(len(available)), key=lambda index: available[index] / parts[index]
    )
    for done, index in enumerate(scarcest_first):
        remaining_weight = sum(parts[later] for later in scarcest_first[done:])
        fair = (total - sum(shares)) * parts[index] // remaining_weight
        shares[index] = min(available[index], fair)
    return shares


def interleave(parts: Sequence[Tensor]) -> Tensor:
    """Join the sources' sequences with each spread evenly, since some steps take only the first."""
    positions = torch.cat([(torch.arange(len(part)) + 0.5) / max(len(part), 1) for part in parts])
    return torch.cat(list(parts))[positions.argsort(stable=True)]


def _token_pieces(
    source: str,
    documents: Iterable[Document],
    tokenizer: Tokenizer,
    vocabulary: int,
    left_out: Counter[str],
) -> Iterator[tuple[list[int], bool]]:
    """Yield runs of ids, and whether each belongs to a document or separates two.

    The end token separates documents, unless the first of them ends with a line break.
    """
    end = tokenizer.eos_token_id
    if end is not None and end < vocabulary:
        separator = [end]
    else:
        separator = tokenizer.encode("\n\n", add_special_tokens=False)
    added = added_around(tokenizer)
    last_character = "\n"

    def noting_the_end(pieces: Iterable[str]) -> Iterator[str]:
        nonlocal last_character
        for piece in pieces:
            last_character = piece[-1:] or last_character
            yield piece

    for document in documents:
        if last_character != "\n":
            yield separator, False
        before, after = added
        if isinstance(document, Conversation):
            document = render(document, tokenizer, source, left_out)
            if tokenizer.chat_template:  # which writes such tokens itself
                before, after = [], []
        pieces = [document] if isinstance(document, str) else document.pieces
        yield before, True
        for ids in ids_in_pieces(noting_the_end(pieces), tokenizer):
            yield ids, True
        yield after, True
