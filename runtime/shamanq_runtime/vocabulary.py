"""Text to token ids, and back."""

import json
import re
import secrets
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING

from tokenizers import Tokenizer, models

from shamanq_formats import ManifestError
from shamanq_formats.reader import PackedFile

from .generation.model_settings import suppressed_tokens
from .generation.sampling import Rows
from .options import ContextError, RequestError

if TYPE_CHECKING:
    from llguidance import LLTokenizer

_LONG_TEXT = 1 << 14  # characters
# A tokenizer takes some hundred bytes for each token, so a text of more is refused in pieces.
_MOST_TOKENS = 1 << 18
_PIECE = 1 << 15  # characters
_TOKENS_ADDED_BY_A_CUT = 16  # at the most

_TIDIES_BPE = "clean_up_tokenization_spaces_for_bpe_even_though_it_will_corrupt_output"
_LOOSE_SPACE = re.compile(r" (?=[.?!,]|n't|'(?:m|s|ve|re| ))|(?<= ') ")


class Vocabulary:
    def __init__(self, file: PackedFile, context: int = 0) -> None:
        self._most_tokens = max(context, _MOST_TOKENS)
        try:
            self._tokenizer = Tokenizer.from_str(file.assets["tokenizer.json"])
            settings = json.loads(file.assets.get("tokenizer_config.json", "{}"))
            named = settings | (settings.get("model_specific_special_tokens") or {})
            self.special = {k: _text_of(v) for k, v in named.items() if k.endswith("_token")}
            self.response_template = settings.get("response_template")
        except Exception as error:  # tokenizers raises no narrower kind
            raise ManifestError(
                f"The file's tokenizer is invalid: {error}. Pack it again."
            ) from error
        self._tidies = bool(settings.get("clean_up_tokenization_spaces")) and (
            not isinstance(self._tokenizer.model, models.BPE) or bool(settings.get(_TIDIES_BPE))
        )
        self._tokenizer.no_truncation()
        self._tokenizer.no_padding()
        self.rows = file.manifest.vocabulary
        has_token = map(self._tokenizer.id_to_token, range(self.rows))
        gaps = [row for row, token in enumerate(has_token) if token is None]
        count = self.rows
        while gaps and gaps[-1] == count - 1:  # the head's padding, after the last token
            count = gaps.pop()
        self.added_tokens = self._tokenizer.get_added_tokens_decoder()
        added = self.added_tokens.items()
        self._special_texts = {row: token.content for row, token in added if token.special}
        ends = self._ids_of(file, "eos_token")
        self.end_ids = frozenset(ends)
        self.end_texts = [
            self.added_tokens[row].content for row in ends if row in self.added_tokens
        ]
        suppressed = suppressed_tokens(file.manifest.generation_config, self.end_ids)
        never_drawn = {*gaps, *(row for row in suppressed if 0 <= row < count)}
        self.token_rows = Rows(count, sorted(never_drawn))
        self.start_id = next(iter(self._ids_of(file, "bos_token") + ends), 0)

    def encode(
        self, text: str, *, add_special: bool = True, tokenizer: Tokenizer | None = None
    ) -> list[int]:
        """Tokenize a text. With another `tokenizer`, the caller must check the ids."""
        try:
            text.encode()
        except UnicodeEncodeError:
            raise RequestError("The text is not valid Unicode. Send it as UTF-8.") from None
        chosen = tokenizer or self._tokenizer
        self.check_length(text)
        if len(text) < _LONG_TEXT:
            ids: list[int] = chosen.encode(text, add_special_tokens=add_special).ids
        else:  # only the batch call releases the GIL
            ids = chosen.encode_batch_fast([text], add_special_tokens=add_special)[0].ids
        return ids if tokenizer else self.checked(ids)

    def check_length(self, text: str) -> None:
        """Refuse a text that has far more tokens than any prompt may, in bounded memory."""
        if 4 * len(text) <= self._most_tokens:  # a character has at most four bytes
            return
        count = 0
        for start in range(0, len(text), _PIECE):
            piece = text[start : start + _PIECE]
            (encoded,) = self._tokenizer.encode_batch_fast([piece], add_special_tokens=False)
            count += len(encoded) - _TOKENS_ADDED_BY_A_CUT
            if count > self._most_tokens:
                raise ContextError(
                    f"The text has more than {self._most_tokens:,} tokens, which is the limit. "
                    "Shorten it."
                )

    def split_at_added_tokens(self, text: str) -> list[str | int]:
        """Return the ids of the added tokens in a text, and the texts between them."""
        rows = {token.content: row for row, token in self.added_tokens.items()}
        present = [content for content in rows if content.strip() and content in text]
        longest_first = sorted(present, key=len, reverse=True)
        parts = re.split(f"({'|'.join(map(re.escape, longest_first)) or '(?!)'})", text)
        return [rows[part] if index % 2 else part for index, part in enumerate(parts) if part]

    def added_around(self) -> tuple[list[int], list[int]]:
        """Return the tokens that the tokenizer puts before a text, and after it."""
        encoding = self._tokenizer.encode("a")
        mask = encoding.special_tokens_mask
        of_text = [index for index, is_added in enumerate(mask) if not is_added]
        if not of_text:
            return encoding.ids, []
        return encoding.ids[: of_text[0]], encoding.ids[of_text[-1] + 1 :]

    def tokenizer_json(self) -> str:
        return str(self._tokenizer.to_str())

    def checked(self, ids: list[int]) -> list[int]:
        if ids and max(ids) >= self.rows:
            token = self._tokenizer.id_to_token(max(ids))
            raise RequestError(
                f"The model's table has no row for the token {token!r}. Leave it out."
            )
        return ids

    def ids_of(self, prompt: str | Sequence[int]) -> list[int]:
        if isinstance(prompt, str):
            return self.encode(prompt)
        if not all(isinstance(token, Integral) and 0 <= token < self.rows for token in prompt):
            raise RequestError(f"A prompt's token ids must be from 0 to {self.rows - 1:,}.")
        return [int(token) for token in prompt]

    def id_of(self, token: str) -> int | None:
        row: int | None = self._tokenizer.token_to_id(token)
        return row

    def decoder(self, wanted: Sequence[str], *, verbatim: bool) -> Callable[[Sequence[int]], str]:
        """Return a decoder that drops special tokens, unless they occur in a `wanted` text."""
        together = "\0".join(wanted)
        hidden = {row for row, text in self._special_texts.items() if text not in together}

        def decode(ids: Sequence[int]) -> str:
            shown = [token for token in ids if token not in hidden]
            text = str(self._tokenizer.decode(shown, skip_special_tokens=False))
            return _LOOSE_SPACE.sub("", text) if self._tidies and not verbatim else text

        return decode

    def text_of(self, ids: list[int]) -> str:
        """Decode ids, with their special tokens."""
        return str(self._tokenizer.decode_batch([ids], skip_special_tokens=False)[0])

    def bytes_of(self, token: int) -> bytes:
        if token in self._tags:
            return self._tags[token].encode()
        return self.for_grammars.decode_bytes([token])

    @cached_property
    def _tags(self) -> dict[int, str]:
        """The added tokens that llguidance keeps out of any text."""
        return {
            row: token.content
            for row, token in self.added_tokens.items()
            if token.special or (token.content.startswith("<") and token.content.endswith(">"))
        }

    @cached_property
    def for_grammars(self) -> "LLTokenizer":
        from llguidance import LLTokenizer

        ends = sorted(self.end_ids) or [self.start_id]
        try:
            return LLTokenizer(
                _with_tags_renamed(self.tokenizer_json(), self._tags), self.rows, ends
            )
        except ValueError as error:
            raise RequestError(
                f"Schemas and log-probabilities cannot work with this tokenizer: {error}"
            ) from error

    def _ids_of(self, file: PackedFile, name: str) -> list[int]:
        """Return the ids of a role. As in transformers, a generation config outranks the config."""
        ids = [self._tokenizer.token_to_id(self.special.get(name) or "")]
        value = file.manifest.generation_config.get(f"{name}_id")
        if value is None and ids == [None]:
            value = file.manifest.config.get(f"{name}_id")
        ids += value if isinstance(value, list) else [value]
        return [token for token in ids if isinstance(token, int) and 0 <= token < self.rows]


def _with_tags_renamed(tokenizer_json: str, tags: Mapping[int, str]) -> str:
    """Without this, text that a schema forces would become the tag that it happens to spell."""
    secret = secrets.token_hex(8)
    names = {content: f"<{secret}-{row}>" for row, content in tags.items()}
    settings = json.loads(tokenizer_json)
    for token in settings["added_tokens"]:
        token["content"] = names.get(token["content"], token["content"])
    model = settings["model"]
    if isinstance(model["vocab"], dict):
        merged = {"".join(pair) for pair in model.get("merges", ())} & names.keys()
        for content in (names.keys() & model["vocab"].keys()) - merged:
            model["vocab"][names[content]] = model["vocab"].pop(content)
    else:
        model["vocab"] = [[names.get(piece, piece), score] for piece, score in model["vocab"]]
    if model.get("unk_token") in names:
        model["unk_token"] = names[model["unk_token"]]
    return json.dumps(settings)


def _text_of(token: object) -> str | None:
    text = token.get("content") if isinstance(token, dict) else token
    return text if isinstance(text, str) else None
