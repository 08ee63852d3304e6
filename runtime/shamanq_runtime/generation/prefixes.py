"""The prefix cache: the KV caches of finished texts, kept for later texts that begin alike."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ..engines.protocol import Cache, Engine

_MOST_IN_ONE_CONTEXT = 8  # texts, unless the engine has a `kept_texts` of its own
_MOST_IN_MEMORY = 256  # texts; every new prompt is compared with each

Text = tuple[list[int], Cache]


@dataclass(eq=False, slots=True)
class _Kept:
    ids: list[int]
    cache: Cache
    buffers: Mapping[int, int]
    since: int  # the clock's value when it was added
    unique: int  # how many of its tokens no newer text has cached too

    @property
    def worth(self) -> int:
        return self.since + self.unique


class Prefixes:
    """The kept caches. They fit a number of bytes, or by default one context of tokens.

    Eviction is GreedyDual. The text with the least worth goes first, and the clock then advances to
    that worth. So an agent's long history outlasts many small side requests, but not for ever.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._kept: list[_Kept] = []
        self._clock = 0
        self._most_bytes: int | None = None
        self._bytes = 0
        self._users: Counter[int] = Counter()  # of each buffer, since texts share their pages

    def limit_memory(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._evict(spared=None)

    def keep(self, ids: list[int], cache: Cache) -> None:
        """Add a cache. Older ones that are a prefix of it are dropped."""
        ids = ids[: cache.length]
        newest = _Kept(ids, cache, cache.buffers(), self._clock, len(ids))
        if self._most_bytes is not None and sum(newest.buffers.values()) > self._most_bytes:
            return
        for text in list(self._kept):
            shared = shared_length(ids, text.ids)
            text.unique = min(text.unique, len(text.ids) - cache.reusable(shared))
            if shared == len(text.ids):
                self._remove(text)
        self._add(newest)
        self._evict(spared=newest)
        newest.since = self._clock

    def longest(self, ids: list[int], others: Iterable[Text]) -> tuple[int, Cache | None]:
        """Return the longest prefix of `ids` that a kept text or another has, and its cache."""
        texts = (*((text.ids, text.cache) for text in self._kept), *others)
        offers = [(cache.reusable(shared_length(ids, other)), cache) for other, cache in texts]
        return max(offers, key=lambda offer: offer[0], default=(0, None))

    def _evict(self, spared: _Kept | None) -> None:
        while self._is_too_full() and (others := [t for t in self._kept if t is not spared]):
            evicted = min(others, key=lambda text: text.worth)
            self._remove(evicted)
            self._clock = max(self._clock, evicted.worth)

    def _is_too_full(self) -> bool:
        if self._most_bytes is not None:
            return self._bytes > self._most_bytes or len(self._kept) > _MOST_IN_MEMORY
        most_texts = getattr(self._engine, "kept_texts", _MOST_IN_ONE_CONTEXT)
        tokens = sum(len(text.ids) for text in self._kept)
        return tokens > self._engine.context or len(self._kept) > most_texts

    def _add(self, text: _Kept) -> None:
        self._kept.append(text)
        self._bytes += sum(size for key, size in text.buffers.items() if key not in self._users)
        self._users.update(text.buffers.keys())

    def _remove(self, text: _Kept) -> None:
        self._kept.remove(text)
        for key, size in text.buffers.items():
            self._users[key] -= 1
            if not self._users[key]:
                del self._users[key]
                self._bytes -= size


def shared_length(first: list[int], second: list[int]) -> int:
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
