"""What a synthetic text is about, and who speaks in it.

Each text follows a *script*, which forces some tokens, such as a template's markers or the first
words of a request, and lets the model sample the others.
"""

import random
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import torch
from torch import Tensor

from ..model.origin import Model, Tokenizer
from ..model.tokenizer import end_tokens
from .openers import ABOUT_A_TEXT, OF_PROSE, OF_REQUESTS
from .tokens import added_around

# Yields the tokens to force and the temperature after them, and is sent the token that is sampled.
# It keeps that token by yielding it next.
_Script = Generator[tuple[list[int], float], int, None]

_REPLY_TEMPERATURE = 0.7
_REQUEST_TEMPERATURE = 0.99  # below 1, so that the far tail is cut
_LONGEST_REQUEST = 40  # tokens that the model adds to an opener
_STARTING_TOKENS = 16  # of real text, that prose starts from
_QUOTED_TOKENS = 40  # of real text, that a request quotes
_PROSE_SHARE = 0.15  # of a chat model's texts
_QUOTING_SHARE = 0.2  # of the requests, if there is real text
_PLACEHOLDERS = "\ue000", "\ue001", "\ue002"  # stand for messages while a template is taken apart

_PHRASE_TOKENS = 6
_MOST_REPEATED = 0.4  # of the phrases in a sound text; lists and code repeat some


def loops(ids: Sequence[int]) -> bool:
    """Say whether a text repeats itself: as a whole, or only in its second half."""
    starts = range(len(ids) - _PHRASE_TOKENS + 1)
    phrases = [tuple(ids[start : start + _PHRASE_TOKENS]) for start in starts]
    parts = [part for part in (phrases, phrases[len(phrases) // 2 :]) if len(part) > _PHRASE_TOKENS]
    return any(len(set(part)) < (1 - _MOST_REPEATED) * len(part) for part in parts)


class SyntheticText:
    """One text that is being written, from a script or else freely after its `start`."""

    def __init__(self, start: Sequence[int] = (), script: _Script | None = None) -> None:
        self._script = script
        self._forced = list(start)
        self.temperature = 1.0
        if script:
            self._forced, self.temperature = next(script)
        self._sampled: list[int] = []
        self.ids = [self._forced.pop(0)]

    def offer(self, token: int) -> None:
        """Add the next forced token, or else the sampled `token` if the script takes it."""
        if not self._forced:
            self._sampled.append(token)
            self._forced = [token]
            if self._script:
                self._forced, self.temperature = self._script.send(token)
        self.ids.append(self._forced.pop(0))

    def loops(self) -> bool:
        return loops(self._sampled)


@dataclass(frozen=True, slots=True)
class _TurnMarkers:
    """A chat template's tokens around the messages."""

    opening: list[int]
    before_reply: list[int]
    after_reply: list[int]


class PromptGenerator:
    """Makes the scripts. A chat model writes both sides of a conversation."""

    def __init__(self, model: Model, tokenizer: Tokenizer, real: Tensor) -> None:
        """`real` [sequences, tokens] is text to start from and to quote. It may be empty."""
        self._tokenizer = tokenizer
        self._real = real
        self._start = added_around(tokenizer).before
        self._ends = end_tokens(model, tokenizer)
        self._special = {*tokenizer.all_special_ids, *self._ends}
        self._chat_modes: list[_TurnMarkers] = []  # without thinking, and with it
        for thinks in (False, True):
            if tokenizer.chat_template and (markers := self._find_markers(thinks)):
                self._chat_modes.append(markers)

    def start_texts(
        self, count: int, length: int, generator: torch.Generator
    ) -> list[SyntheticText]:
        seeds = torch.randint(1 << 62, (count,), generator=generator).tolist()
        return [SyntheticText(script=self._script(random.Random(seed), length)) for seed in seeds]

    def _script(self, rng: random.Random, length: int) -> _Script:
        if self._chat_modes and rng.random() > _PROSE_SHARE:
            return self._conversation(rng, rng.choice(self._chat_modes))
        return self._prose(rng, min(_STARTING_TOKENS, length // 4))

    def _prose(self, rng: random.Random, starting_tokens: int) -> _Script:
        forced = list(self._start)
        while True:
            forced += self._excerpt(rng, starting_tokens) or self._encode(rng.choice(OF_PROSE))
            token = yield forced, 1.0
            while token not in self._ends:
                token = yield [token], 1.0
            forced = [token]

    def _conversation(self, rng: random.Random, markers: _TurnMarkers) -> _Script:
        forced = list(markers.opening)
        while True:
            excerpt = self._excerpt(rng, _QUOTED_TOKENS)
            if excerpt and rng.random() < _QUOTING_SHARE:
                forced += self._encode(f"{rng.choice(ABOUT_A_TEXT)}\n\n") + excerpt
            else:
                # The model finishes the request, up to the end of its first sentence or line.
                forced += self._encode(rng.choice(OF_REQUESTS))
                for _ in range(_LONGEST_REQUEST):
                    token = yield forced, _REQUEST_TEMPERATURE
                    text = self._tokenizer.decode([token])
                    forced = [] if token in self._special or "\n" in text else [token]
                    if not forced or text.endswith(("?", ".")):
                        break
            token = yield forced + markers.before_reply, _REPLY_TEMPERATURE
            while token not in self._ends:
                token = yield [token], _REPLY_TEMPERATURE
            forced = list(markers.after_reply)

    def _excerpt(self, rng: random.Random, length: int) -> list[int]:
        """Return a random piece of the real text, or nothing if there is none."""
        if not len(self._real):
            return []
        sequence = self._real[rng.randrange(len(self._real))]
        start = rng.randrange(max(1, len(sequence) - length))
        tokens = sequence[start : start + length].tolist()
        return [token for token in tokens if token not in self._special]

    def _find_markers(self, thinks: bool) -> _TurnMarkers | None:
        """Take the chat template apart. A model whose template does not allow that writes prose."""
        request, reply, next_request = _PLACEHOLDERS
        messages = [
            {"role": "user", "content": request},
            {"role": "assistant", "content": reply},
            {"role": "user", "content": next_request},
        ]
        options: dict[str, Any] = {"tokenize": False, "enable_thinking": thinks}
        render = self._tokenizer.apply_chat_template
        try:
            first_turn = render(messages[:1], add_generation_prompt=True, **options)
            opening, before_reply = first_turn.split(request)
            _, rest = render(messages, **options).split(reply)
            after_reply, _ = rest.split(next_request)
        except (jinja2.TemplateError, ValueError, TypeError):
            return None
        markers = _TurnMarkers(*map(self._encode, (opening, before_reply, after_reply)))
        return markers if markers.before_reply else None

    def _encode(self, text: str) -> list[int]:
        return list(self._tokenizer.encode(text, add_special_tokens=False))
