"""The models that the server offers, loaded on demand within a memory budget."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import format_size

from ..engines.protocol import Backend
from ..engines.selection import resolve_backend
from ..generator import TextGenerator
from ..machine import total_memory
from .cards import Card
from .errors import ApiError

_SHARE_OF_MEMORY = 0.75
_SHARE_FOR_CACHES = 0.25


@dataclass(eq=False, slots=True)
class Entry:
    card: Card
    generator: TextGenerator | None = None
    users: int = 0
    last_used: float = 0.0
    is_leaving: bool = False  # it takes no new users


class Library:
    """Loads the first model at once. A model that is above the budget is loaded alone.

    The loaded models share `cache_memory` evenly. Without it, each keeps one context of tokens.
    """

    def __init__(self, cards: Sequence[Card], budget: int, cache_memory: int | None = None) -> None:
        self.entries = {card.name: Entry(card) for card in cards}
        if len(self.entries) < len(cards):
            raise ShamanQError("Two of the files have the same name. Rename one.")
        self._budget = budget
        self._cache_memory = cache_memory
        self._loading = asyncio.Lock()
        self._released = asyncio.Event()
        self._load_now(self.entries[cards[0].name])

    @property
    def loaded(self) -> list[Entry]:
        return [entry for entry in self.entries.values() if entry.generator]

    def named(self, name: str) -> Entry:
        if entry := self.entries.get(name) or self.entries.get(name.removesuffix(":latest")):
            return entry
        names = ", ".join(map(repr, self.entries))
        message = f"The model {name[:200]!r} was not found. This server has {names}."
        raise ApiError(404, message, "model_not_found", "model")

    def choose(self, name: str | None) -> Entry:
        """A lone model answers to any name, so that a client needs only our URL."""
        if name and len(self.entries) > 1:
            return self.named(name)
        return next(iter(self.entries.values()))

    @asynccontextmanager
    async def using(self, entry: Entry) -> AsyncIterator[TextGenerator]:
        if entry.generator is None or entry.is_leaving:
            async with self._loading:
                if entry.generator is None:
                    await self._make_room(entry.card.memory)
                    await self._load(entry)
        assert entry.generator
        entry.users += 1
        try:
            yield entry.generator
        finally:
            entry.users = entry.users - 1
            entry.last_used = time.monotonic()
            self._released.set()

    async def unload(self, entry: Entry) -> None:
        async with self._loading:
            await self._unload(entry)

    def close(self) -> None:
        """Unload every model, once its caches are on disk."""
        for entry in self.loaded:
            assert entry.generator
            entry.generator.scheduler.close()

    def _load_now(self, entry: Entry) -> None:
        entry.generator = entry.card.load()
        self._share_cache_memory()

    def _share_cache_memory(self) -> None:
        generators = [entry.generator for entry in self.loaded if entry.generator]
        if self._cache_memory is not None:
            for generator in generators:
                generator.scheduler.limit_cache_memory(self._cache_memory // len(generators))

    async def _load(self, entry: Entry) -> None:
        loading = asyncio.create_task(asyncio.to_thread(self._load_now, entry))
        try:
            await asyncio.shield(loading)
        except asyncio.CancelledError:  # the thread goes on, and the next load must count it
            await asyncio.gather(loading, return_exceptions=True)
            raise
        except ShamanQError as error:  # it may name paths, which are no business of a client's
            logging.getLogger("shamanq").error("%s", error)
            text = f"The model {entry.card.name!r} cannot be loaded. The server's log says why."
            raise ApiError(500, text) from error

    async def _make_room(self, needed: int) -> None:
        while self.loaded and sum(e.card.memory for e in self.loaded) + needed > self._budget:
            await self._unload(min(self.loaded, key=lambda e: (e.users > 0, e.last_used)))

    async def _unload(self, entry: Entry) -> None:
        entry.is_leaving = True
        try:
            while entry.users:
                self._released.clear()
                await self._released.wait()
            generator, entry.generator = entry.generator, None
        finally:
            entry.is_leaving = False
        if generator:
            await asyncio.to_thread(generator.scheduler.close)
            await asyncio.to_thread(self._share_cache_memory)


def _usual_cache_memory(cards: Sequence[Card], budget: int | None) -> int:
    """A card's memory counts one context already, which finished texts may fill as well."""
    largest = max(cards, key=lambda card: card.memory)
    spare = int(_SHARE_FOR_CACHES * (total_memory() - largest.memory))
    if budget is not None:
        spare = min(spare, budget - sum(card.memory for card in cards))
    return largest.memory - largest.file_bytes + max(spare, 0)


def open_library(
    cards: Sequence[Card], budget: int | None, backend: Backend, cache_memory: int | None = None
) -> Library:
    """By default, a GPU holds one model at a time, with one context of cached tokens."""
    is_on_gpu = resolve_backend(backend) == "triton"
    largest = max(cards, key=lambda card: card.memory)
    if cache_memory is None and not is_on_gpu:
        cache_memory = _usual_cache_memory(cards, budget)
    if budget is None:
        budget = 0 if is_on_gpu else int(_SHARE_OF_MEMORY * total_memory())
    elif largest.memory > budget:
        raise ShamanQError(
            f"{largest.name} needs {format_size(largest.memory)} with a context of "
            f"{largest.context:,} tokens. Raise --max-memory, or lower --context."
        )
    return Library(cards, budget, cache_memory)
