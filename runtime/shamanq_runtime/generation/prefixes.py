"""The caches of finished texts, kept for later texts that begin alike."""

from collections.abc import Iterable

import numpy as np

from ..engines.protocol import Cache, Engine

_MOST_KEPT = 8  # unless the engine has a `kept_texts` of its own

Text = tuple[list[int], Cache]


class Prefixes:
    """Together they hold at most one context of tokens. The oldest goes first."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._kept: list[Text] = []

    def keep(self, ids: list[int], cache: Cache) -> None:
        ids = ids[: cache.length]
        kept = [text for text in self._kept if text[0] != ids[: len(text[0])]]
        kept = [*kept, (ids, cache)][-getattr(self._engine, "kept_texts", _MOST_KEPT) :]
        while sum(len(tokens) for tokens, _ in kept) > self._engine.context:
            del kept[0]
        self._kept = kept

    def longest(self, ids: list[int], running: Iterable[Text]) -> Cache:
        """A cache of the caller's own, with as much of `ids` as any kept or running text has."""
        offers = [
            (cache.reusable(_shared(ids, own)), cache) for own, cache in (*self._kept, *running)
        ]
        length, cache = max(offers, key=lambda offer: offer[0], default=(0, None))
        return cache.prefix(length) if cache and length else self._engine.new_cache()


def _shared(first: list[int], second: list[int]) -> int:
    length = min(len(first), len(second))
    differences = np.flatnonzero(np.not_equal(first[:length], second[:length]))
    return int(differences[0]) if len(differences) else length
