"""Tokenize documents, and cut windows from the tokens."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import jinja2
import torch
from torch import Tensor

from shamanq_formats import ShamanQError

from ..models.teacher import Config, Tokenizer, context_length
from .rows import Conversation, Document

_USUAL_LENGTH = 2048


@dataclass(frozen=True, slots=True)
class Corpus:
    source: str
    ids: Tensor  # every document, with separators between them
    tokens: int  # of the documents alone

    def consecutive_windows(self, length: int) -> Tensor:
        if len(self.ids) < length:
            raise ShamanQError(
                f"{self.source} has {self.tokens:,} tokens, and one window takes {length:,}. "
                "Give more text, or lower --seq-len."
            )
        return self.ids[: len(self.ids) // length * length].view(-1, length)

    def count_windows(self, length: int) -> int:
        """A last window overlaps the one before it, so that no text is left out."""
        return len(self.consecutive_windows(length)) + bool(len(self.ids) % length)

    def window(self, index: int, length: int) -> Tensor:
        start = min(index * length, len(self.ids) - length)
        return self.ids[start : start + length].long()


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


def tokenize(source: str, documents: Sequence[Document], tokenizer: Tokenizer, rows: int) -> Corpus:
    """The end token separates documents, unless they are lines that end themselves."""
    end = tokenizer.eos_token_id
    separator = (
        [end]
        if end is not None and end < rows
        else tokenizer.encode("\n\n", add_special_tokens=False)
    )
    ids: list[int] = []
    tokens, is_open = 0, False
    for document in documents:
        text = document if isinstance(document, str) else _render(document, tokenizer, source)
        templated = not isinstance(document, str) and tokenizer.chat_template
        own = tokenizer.encode(text, add_special_tokens=not templated, verbose=False)
        ids += separator + own if is_open else own
        tokens, is_open = tokens + len(own), not text.endswith("\n")
    if ids and max(ids) >= rows:
        token = tokenizer.convert_ids_to_tokens(max(ids))
        raise ShamanQError(f"{source} holds {token!r}, for which the model has no row. Remove it.")
    return Corpus(source, torch.tensor(ids, dtype=torch.int32), tokens)


def fingerprint(corpora: Sequence[Corpus]) -> str:
    """SHA-256 of the ids, as little-endian 32-bit integers."""
    ids = torch.cat([corpus.ids for corpus in corpora])
    return hashlib.sha256(ids.numpy().astype("<i4").tobytes()).hexdigest()


def share_out(total: int, available: Sequence[int]) -> list[int]:
    """Equal shares; what a small source cannot give goes to the others."""
    shares = [0] * len(available)
    for done, index in enumerate(sorted(range(len(available)), key=available.__getitem__)):
        shares[index] = min(available[index], (total - sum(shares)) // (len(available) - done))
    return shares


def interleave(parts: Sequence[Tensor]) -> Tensor:
    """Spread each source evenly, since some stages take only the first windows."""
    places = torch.cat([(torch.arange(len(part)) + 0.5) / max(len(part), 1) for part in parts])
    return torch.cat(list(parts))[places.argsort(stable=True)]


def _render(conversation: Conversation, tokenizer: Tokenizer, source: str) -> str:
    if not tokenizer.chat_template:
        return "\n\n".join(message["content"] for message in conversation)
    try:
        return str(tokenizer.apply_chat_template(conversation, tokenize=False))
    except jinja2.TemplateError as error:
        raise ShamanQError(
            f"The chat template refuses a conversation in {source}: {error}"
        ) from error
