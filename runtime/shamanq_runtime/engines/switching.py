"""RoPE that takes other frequencies for a long text. The earlier keys must not linger."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .protocol import DraftingEngine, Engine, Scores, Span


@dataclass(slots=True)
class SwitchingCache:
    inner: Any
    ids: list[int] = field(default_factory=list)
    is_long: bool = False
    is_borrowed: bool = False  # from another request, and not yet gone on with

    @property
    def length(self) -> int:
        return int(self.inner.length)

    def reusable(self, length: int) -> int:
        return int(self.inner.reusable(length))

    def prefix(self, length: int) -> "SwitchingCache":
        inner = self.inner.prefix(length)
        return SwitchingCache(inner, self.ids[: inner.length], self.is_long, is_borrowed=True)


class SwitchingEngine:
    """Gives what transformers' `generate` gives on a fresh model, whatever ran before.

    With `reruns`, that runs a reply again from the start when it turns long. Without, it keeps the
    old keys, so those of a long text depend on where its prompt ended, and serve no other.
    """

    def __init__(self, inner: Engine, switch: int, *, reruns: bool) -> None:
        self.inner, self._switch, self._reruns = inner, switch, reruns
        self.backend, self.target, self.threads = inner.backend, inner.target, inner.threads
        self.context, self.chunk = inner.context, inner.chunk
        self.shared_chunk = getattr(inner, "shared_chunk", inner.chunk)

    def new_cache(self, *, exact: bool = False) -> Any:
        return SwitchingCache(self.inner.new_cache(exact=exact))

    def run(self, spans: Sequence[Span]) -> list[Scores]:
        return self.inner.run([self._prepared(span) for span in spans])

    def room_for_drafts(self, cache: SwitchingCache) -> int:
        if not isinstance(self.inner, DraftingEngine) or cache.is_borrowed:
            return 0
        room = self.inner.room_for_drafts(cache.inner)
        return room if cache.is_long else max(0, min(room, self._switch - cache.length - 1))

    def keep_drafts(self, cache: SwitchingCache, count: int) -> None:
        assert isinstance(self.inner, DraftingEngine)
        self.inner.keep_drafts(cache.inner, count)

    def _prepared(self, span: Span) -> Span:
        cache: SwitchingCache = span.cache
        cache.ids[cache.length :] = span.ids
        is_long = len(cache.ids) + span.upcoming > self._switch
        if self._reruns:
            is_stale = is_long != cache.is_long
        else:
            is_stale = cache.is_borrowed and (is_long or cache.is_long)
        if is_stale:
            cache.inner = cache.inner.prefix(0)
        cache.is_long = cache.inner.is_long = is_long
        cache.is_borrowed = False
        prepared = replace(span, cache=cache.inner, ids=cache.ids[cache.length :])
        cache.ids += [draft.token for draft in span.drafts]
        return prepared
