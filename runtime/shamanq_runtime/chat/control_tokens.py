"""Keep what users write from becoming control tokens, which only the template may write.

Before the template is rendered, a secret number is inserted into each marker in the messages. So
any marker that is whole afterwards came from the template. Those are renamed, the number is taken
out again, and a second tokenizer that knows only the new names encodes the users' markers as text.
"""

import json
import re
import secrets
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any

from tokenizers import Tokenizer

from ..vocabulary import Vocabulary

_NOTHING = "(?!)"


class ControlTokens:
    def __init__(self, vocabulary: Vocabulary, template: str, markers: Collection[str]) -> None:
        """Control tokens are the added tokens that are special, or that look like a tag in use."""
        self._vocabulary = vocabulary
        named = "\0".join([template, *markers])
        self._break = _secret_number()
        self._alias = _secret_number()

        def is_tag(text: str) -> bool:
            return text.startswith("<|") or (text[0] in "<[" and text in named)

        self._rows = {
            token.content: row
            for row, token in vocabulary.added_tokens.items()
            if len(token.content) > 1 and (token.special or is_tag(token.content))
        }
        self._texts = {row: text for text, row in self._rows.items()}

    def broken(self, value: Any, but: Collection[str] = ()) -> Any:
        """Return messages or tools in which every marker is broken up, except those in `but`."""
        texts: list[str] = []
        _mapped(value, texts.append)
        pattern = self._markers_in("\0".join(texts), but)
        if pattern == _NOTHING:
            return value
        starts = re.compile(f"(?={pattern}).", re.DOTALL)
        return _mapped(value, lambda text: starts.sub(lambda first: first[0] + self._break, text))

    def mended(self, text: str) -> str:
        return text.replace(self._break, "")

    def encode(self, text: str, *, add_special: bool) -> list[int]:
        """Tokenize a prompt that was rendered from `broken` messages."""
        markers = re.compile(self._markers_in(text))
        vocabulary = self._vocabulary
        before, after = vocabulary.added_around() if add_special else ([], [])
        if self._break not in text:
            ids = vocabulary.encode(text, add_special=False)
            # A normalizer can make a marker of text that only looks like one.
            if sum(row in self._texts for row in ids) == len(markers.findall(text)):
                return before + ids + after
        text = self.mended(markers.sub(lambda marker: self._alias_of(marker[0]), text))
        tokenizer, rows = self._renamed

        def rows_of(row: int) -> list[int]:
            if row in rows or row not in self._texts:
                return [rows.get(row, row)]
            # A unigram model can find a marker among its own pieces.
            pieces = (tokenizer.model.tokenize(letter) for letter in self._texts[row])
            return [piece.id for run in pieces for piece in run]

        ids = vocabulary.encode(text, add_special=False, tokenizer=tokenizer)
        true_ids = [true_row for row in ids for true_row in rows_of(row)]
        return before + vocabulary.checked(true_ids) + after

    def _markers_in(self, text: str, but: Collection[str] = ()) -> str:
        """Return a pattern for only the markers in `text`, since some tokenizers have thousands."""
        markers = [marker for marker in self._rows if marker in text and marker not in but]
        markers.sort(key=len, reverse=True)
        return "|".join(map(re.escape, markers)) or _NOTHING

    def _alias_of(self, marker: str) -> str:
        return f"<{self._alias}-{self._rows[marker]}>" if marker in self._rows else marker

    @cached_property
    def _renamed(self) -> tuple[Tokenizer, dict[int, int]]:
        """The second tokenizer, and the true row of each of its added tokens."""
        settings = json.loads(self._vocabulary.tokenizer_json())
        for token in settings["added_tokens"]:
            token["content"] = self._alias_of(token["content"])
        tokenizer = Tokenizer.from_str(json.dumps(settings))
        rows = {token["content"]: token["id"] for token in settings["added_tokens"]}
        added = tokenizer.get_added_tokens_decoder().items()
        return tokenizer, {row: rows[token.content] for row, token in added}


def _secret_number() -> str:
    return str(10**24 + secrets.randbelow(10**24))


def _mapped(value: Any, change: Callable[[str], Any]) -> Any:
    """Apply `change` to every string in nested lists and mappings."""
    if isinstance(value, Mapping):
        return {_mapped(key, change): _mapped(inner, change) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_mapped(inner, change) for inner in value]
    return change(value) if isinstance(value, str) else value
