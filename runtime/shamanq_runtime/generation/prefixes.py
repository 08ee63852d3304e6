"""The prefix cache: the KV caches of finished texts, kept for later texts that begin alike."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..engines.protocol import Cache, Engine

_MOST_KEPT = 8  # unless the engine has a `kept_texts` of its own

Text = tuple[list[int], Cache]


@dataclass(eq=False, slots=True)
class _Kept:
    ids: list[int]
    cache: Cache
    since: int  # the clock's value when it was added
    unique: int  # how many of its tokens no newer text has cached too

    @property
    def worth(self) -> int:
        return self.since + self.unique


class Prefixes:
    """The kept caches, which together hold at most one context of tokens.

    Eviction is GreedyDual. The text with the least worth goes first, and the clock then advances to
    that worth. So an agent's long history outlasts many small side requests, but not for ever.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._kept: list[_Kept] = []
        self._clock = 0

    def keep(self, ids: list[int], cache: Cache) -> None:
        """Add a cache. Older ones that are a prefix of it are dropped."""
        ids = ids[: cache.length]
        older = [text for text in self._kept if text.ids != ids[: len(text.ids)]]
        for text in older:
            text.unique = min(text.unique, len(text.ids) - cache.reusable(_shared(ids, text.ids)))
        most = getattr(self._engine, "kept_texts", _MOST_KEPT)
        room = self._engine.context
        while len(older) >= most or sum(len(text.ids) for text in older) > room - len(ids):
            evicted = min(older, key=lambda text: text.worth)
            older.remove(evicted)
            self._clock = max(self._clock, evicted.worth)
        self._kept = [*older, _Kept(ids, cache, self._clock, len(ids))]

    def longest(self, ids: list[int], running: Iterable[Text]) -> tuple[int, Cache | None]:
        """Return the longest prefix of `ids` that a kept or running text has, and its cache."""
        texts = (*((text.ids, text.cache) for text in self._kept), *running)
        offers = [(cache.reusable(_shared(ids, other)), cache) for other, cache in texts]
        return max(offers, key=lambda offer: offer[0], default=(0, None))


def _shared(first: list[int], second: list[int]) -> int:
    """Return the length of the common prefix."""
    length = min(len(first), len(second))
    shared = 0
    for stride in (256, 1):  # whole slices are compared in C
        while (
            shared + stride <= length
            and first[shared : shared + stride] == second[shared : shared + stride]
        ):
            shared += stride
    return shared
