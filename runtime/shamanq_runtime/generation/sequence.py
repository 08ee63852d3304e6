"""One text that is being generated."""

import threading
from collections import deque
from dataclasses import dataclass, field

from ..engines.protocol import Cache, Scores
from .sampling import Sampler


@dataclass(eq=False, slots=True, kw_only=True)
class Sequence:
    ids: list[int]  # the prompt, and then what has been sampled
    sampler: Sampler
    tokens_left: int
    end_ids: frozenset[int]
    cancelled: threading.Event  # any thread may set it
    cache: Cache | None = None
    unread: deque[int] = field(default_factory=deque)
    error: Exception | None = None

    @property
    def is_over(self) -> bool:
        return not self.tokens_left or self.error is not None or self.cancelled.is_set()

    def take(self, scores: Scores) -> None:
        try:
            token = self.sampler(scores)
        except Exception as error:  # it belongs to this sequence's reader, not to this thread
            self.error = error
            return
        self.ids.append(token)
        self.unread.append(token)
        self.tokens_left = 0 if token in self.end_ids else self.tokens_left - 1
