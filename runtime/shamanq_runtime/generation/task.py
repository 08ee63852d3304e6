"""One text that the scheduler runs through the engine, step by step."""

import threading
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from ..engines.protocol import Cache, Scores, Span
from ..results import Logprob


class Token(NamedTuple):
    id: int
    logprob: Logprob | None


@dataclass(eq=False, slots=True, kw_only=True)
class Task:
    ids: list[int]  # the prompt, and then what has been sampled
    cancelled: threading.Event  # any thread may set it
    is_exact: bool = False  # it shares no cache, and the engine takes no shortcut
    cache: Cache | None = None
    cached_tokens: int = 0  # of the prompt, that came from another text's cache
    restored: tuple[list[int], Cache] | None = None  # a text from disk that begins as this one does
    unread: deque[Token] = field(default_factory=deque)
    error: Exception | None = None

    @property
    def is_finished(self) -> bool:
        raise NotImplementedError

    @property
    def tokens_taken(self) -> int:
        """How many of the ids have run, with nothing more needed from the engine for them."""
        raise NotImplementedError

    def span(self, tokens: int, most_drafts: int = 0) -> Span:
        """Return the next span to run: up to `tokens` of the ids that are not cached yet."""
        raise NotImplementedError

    def take(self, span: Span, scores: Scores) -> int:
        """Use the span's results, and return how many of its drafts were right."""
        raise NotImplementedError

    @property
    def is_over(self) -> bool:
        return self.is_finished or self.error is not None or self.cancelled.is_set()

    @property
    def tokens_to_run(self) -> int:
        return len(self.ids) - (self.cache.length if self.cache else 0)

    def next_part(self, tokens: int) -> tuple[list[int], int]:
        """Return up to `tokens` of the ids that are not cached yet, and how many follow those."""
        assert self.cache
        part = self.ids[self.cache.length : self.cache.length + tokens]
        return part, self.tokens_to_run - len(part)

    def drop_untaken(self) -> None:
        """Cut the cache back, if an interrupt came between running tokens and using them."""
        if self.cache and self.cache.length > self.tokens_taken:
            self.cache = self.cache.prefix(self.tokens_taken)
