"""The caches of finished texts, kept for later texts that begin alike."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..engines.protocol import Cache, Engine

_MOST_KEPT = 8  # unless the engine has a `kept_texts` of its own

Text = tuple[list[int], Cache]


@dataclass(eq=False, slots=True)
class _Kept:
    ids: list[int]
    cache: Cache
    since: int  # the clock when it came
    unique: int  # tokens that no later text can give

    @property
    def worth(self) -> int:
        return self.since + self.unique


class Prefixes:
    """Together they hold at most one context of tokens.

    Eviction is GreedyDual: an agent's long history outlasts its small side requests, but not for
    ever, since the clock moves on to the worth of each text that goes.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._kept: list[_Kept] = []
        self._clock = 0

    def keep(self, ids: list[int], cache: Cache) -> None:
        ids = ids[: cache.length]
        older = [text for text in self._kept if text.ids != ids[: len(text.ids)]]
        for text in older:
            text.unique = min(text.unique, len(text.ids) - cache.reusable(_shared(ids, text.ids)))
        most, room = getattr(self._engine, "kept_texts", _MOST_KEPT), self._engine.context
        while len(older) >= most or sum(len(text.ids) for text in older) > room - len(ids):
            older.remove(evicted := min(older, key=lambda text: text.worth))
            self._clock = max(self._clock, evicted.worth)
        self._kept = [*older, _Kept(ids, cache, self._clock, len(ids))]

    def longest(self, ids: list[int], running: Iterable[Text]) -> tuple[int, Cache | None]:
        """Return how much of `ids` a kept or running text can give at most, and from what cache."""
        texts = (*((text.ids, text.cache) for text in self._kept), *running)
        offers = [(cache.reusable(_shared(ids, other)), cache) for other, cache in texts]
        return max(offers, key=lambda offer: offer[0], default=(0, None))


def _shared(first: list[int], second: list[int]) -> int:
    length, at = min(len(first), len(second)), 0
    for stride in (256, 1):  # whole slices are compared in C
        while at + stride <= length and first[at : at + stride] == second[at : at + stride]:
            at += stride
    return at
