"""What a sampled text is about, and who speaks. Some tokens are given, and the rest drawn."""

import random
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import torch
from torch import Tensor

from ..models.teacher import Model, Tokenizer, end_tokens
from .loops import loops
from .openers import ABOUT_A_TEXT, OF_PROSE, OF_REQUESTS
from .tokens import added_around

# Yields the tokens to give and the temperature after them, and is sent the token that is drawn.
_Program = Generator[tuple[list[int], float], int, None]

_REPLY_TEMPERATURE = 0.7
_REQUEST_TEMPERATURE = 0.99  # below 1, so that the far tail is cut
_LONGEST_REQUEST = 40  # tokens that the model adds to an opener
_REAL_TOKENS = 16, 40  # that a text starts from, and that a request quotes
_PROSE_SHARE = 0.15  # of a chat model's texts
_QUOTING_SHARE = 0.2  # of the requests, if there is real text
_MARKS = "\ue000", "\ue001", "\ue002"  # stand for the messages while a template is taken apart


class Sample:
    def __init__(self, given: Sequence[int] = (), program: _Program | None = None) -> None:
        self._given, self.temperature = next(program) if program else (list(given), 1.0)
        self._program, self._written = program, list[int]()
        self.ids = [self._given.pop(0)]

    def offer(self, token: int) -> None:
        """Add the drawn token, unless another is due. A program keeps it by giving it back."""
        if not self._given:
            self._written.append(token)
            self._given = [token]
            if self._program:
                self._given, self.temperature = self._program.send(token)
        self.ids.append(self._given.pop(0))

    def loops(self) -> bool:
        return loops(self._written)


@dataclass(frozen=True, slots=True)
class _Turns:
    """A template's tokens around the messages."""

    opening: list[int]
    before_reply: list[int]
    after_reply: list[int]


class PromptGenerator:
    """A chat model writes both sides of a conversation. `real` [windows, tokens] may be empty."""

    def __init__(self, model: Model, tokenizer: Tokenizer, real: Tensor) -> None:
        self._tokenizer, self._real = tokenizer, real
        self._start, self._ends = added_around(tokenizer)[0], end_tokens(model, tokenizer)
        self._special = {*tokenizer.all_special_ids, *self._ends}
        modes = (self._turns(thinks) for thinks in (False, True) if tokenizer.chat_template)
        self._modes = [turns for turns in modes if turns]

    def samples(self, count: int, length: int, generator: torch.Generator) -> list[Sample]:
        seeds = torch.randint(1 << 62, (count,), generator=generator).tolist()
        return [Sample(program=self._program(random.Random(seed), length)) for seed in seeds]

    def _program(self, rng: random.Random, length: int) -> _Program:
        if self._modes and rng.random() > _PROSE_SHARE:
            return self._conversation(rng, rng.choice(self._modes))
        return self._prose(rng, min(_REAL_TOKENS[0], length // 4))

    def _prose(self, rng: random.Random, given: int) -> _Program:
        tokens = [*self._start]
        while True:
            tokens += self._excerpt(rng, given) or self._encode(rng.choice(OF_PROSE))
            while (token := (yield tokens, 1.0)) not in self._ends:
                tokens = [token]
            tokens = [token]

    def _conversation(self, rng: random.Random, turns: _Turns) -> _Program:
        tokens = [*turns.opening]
        while True:
            excerpt = self._excerpt(rng, _REAL_TOKENS[1])
            if excerpt and rng.random() < _QUOTING_SHARE:
                tokens += self._encode(f"{rng.choice(ABOUT_A_TEXT)}\n\n") + excerpt
            else:
                tokens += self._encode(rng.choice(OF_REQUESTS))
                for _ in range(_LONGEST_REQUEST):
                    token = yield tokens, _REQUEST_TEMPERATURE
                    text = self._tokenizer.decode([token])
                    tokens = [] if token in self._special or "\n" in text else [token]
                    if not tokens or text.endswith(("?", ".")):
                        break
            tokens += turns.before_reply
            while (token := (yield tokens, _REPLY_TEMPERATURE)) not in self._ends:
                tokens = [token]
            tokens = [*turns.after_reply]

    def _excerpt(self, rng: random.Random, length: int) -> list[int]:
        if not len(self._real):
            return []
        window = self._real[rng.randrange(len(self._real))]
        start = rng.randrange(max(1, len(window) - length))
        return [t for t in window[start : start + length].tolist() if t not in self._special]

    def _turns(self, thinks: bool) -> _Turns | None:
        """None for a template that cannot be taken apart; its model writes prose."""
        roles = "user", "assistant", "user"
        messages = [{"role": r, "content": mark} for r, mark in zip(roles, _MARKS, strict=True)]
        options: dict[str, Any] = {"tokenize": False, "enable_thinking": thinks}
        render = self._tokenizer.apply_chat_template
        try:
            first = render(messages[:1], add_generation_prompt=True, **options)
            opening, before_reply = first.split(_MARKS[0])
            _, rest = render(messages, **options).split(_MARKS[1])
            after_reply, _ = rest.split(_MARKS[2])
        except (jinja2.TemplateError, ValueError, TypeError):
            return None
        turns = _Turns(*map(self._encode, (opening, before_reply, after_reply)))
        return turns if turns.before_reply else None

    def _encode(self, text: str) -> list[int]:
        return list(self._tokenizer.encode(text, add_special_tokens=False))
