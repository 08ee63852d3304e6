"""Keep the KV cache valid under a RoPE whose frequencies change when a text grows long."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from .protocol import DraftingEngine, Engine, Fields, PageId, Scores, Span


@dataclass(slots=True)
class SwitchingCache:
    inner: Any
    ids: list[int] = field(default_factory=list)
    is_long: bool = False
    is_borrowed: bool = False  # it was copied from another request, and has not run since

    @property
    def length(self) -> int:
        return int(self.inner.length)

    def reusable(self, length: int) -> int:
        return int(self.inner.reusable(length))

    def prefix(self, length: int) -> "SwitchingCache":
        inner = self.inner.prefix(length)
        return SwitchingCache(inner, self.ids[: inner.length], self.is_long, is_borrowed=True)

    def buffers(self) -> Mapping[int, int]:
        return dict(self.inner.buffers())

    def dump(self) -> tuple[Fields, Mapping[PageId, memoryview]]:
        fields, pages = self.inner.dump()
        return fields, pages

    def restore(self, ids: list[int], fields: Fields, read: Callable[[PageId], bytes]) -> None:
        self.inner.restore(ids, fields, read)
        self.ids = list(ids)
        self.is_long = self.inner.is_long


class SwitchingEngine:
    """Wraps an engine, so that it gives what transformers' `generate` gives on a fresh model.

    With `reruns`, as in Phi, a text runs again from its start when it passes the switch. Without,
    the old keys are kept. A long text's keys then depend on where its prompt ended, so no other
    request can reuse them.
    """

    def __init__(self, inner: Engine, switch: int, *, reruns: bool) -> None:
        self.inner = inner
        self._switch = switch
        self._reruns = reruns
        self.backend = inner.backend
        self.target = inner.target
        self.threads = inner.threads
        self.context = inner.context
        self.chunk = inner.chunk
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
