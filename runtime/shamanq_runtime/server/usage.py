"""What one request cost: for its reply, the log and the metrics."""

import time
from collections import Counter
from dataclasses import dataclass, field

from .request import Prepared
from .worker import Step


@dataclass(slots=True)
class Usage:
    model: str = ""
    status: int = 0  # if a stream fails after it began, that of the failure
    prompt_tokens: int = 0
    cached_tokens: int = 0
    started: float = field(default_factory=time.perf_counter)
    prepared: float = 0.0  # seconds from the start, as are the next two
    first_token: float = 0.0
    last_token: float = 0.0
    by_choice: Counter[int] = field(default_factory=Counter)
    _reasoning: dict[int, int] = field(default_factory=dict)  # by choice

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def output_tokens(self) -> int:
        return self.by_choice.total()

    @property
    def reasoning_tokens(self) -> int:
        return sum(self._reasoning.values())

    def begin(self, prepared: Prepared) -> None:
        self.prompt_tokens = sum(len(prompt.ids) for prompt in prepared.prompts)
        self.prepared = self.seconds

    def count(self, step: Step, n: int) -> None:
        """A prompt counts once, however many choices it has."""
        self.last_token = self.seconds
        self.first_token = self.first_token or self.last_token
        if step.choice % n == 0 and step.choice not in self.by_choice:
            self.cached_tokens += step.piece.cached_tokens
        self.by_choice[step.choice] += 1
        if step.piece.reasoning_content:
            self._reasoning[step.choice] = self.by_choice[step.choice]
