"""Run one text on an engine, to score it."""

from collections.abc import Sequence

from .protocol import Engine, Logits, Span


class Cursor:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self._cache = engine.new_cache()
        self._ids: list[int] = []

    def forward(self, ids: Sequence[int], start: int, scored: int = 1) -> Logits:
        """Keep the first `start` tokens, run `ids` after them, and score the last of those."""
        if start < self._cache.length:
            self._cache = self._cache.prefix(start)
        self._ids[start:] = ids
        (scores,) = self.engine.run([Span(self._cache, self._ids[self._cache.length :], scored)])
        return scores.logits
