"""The models that the server offers, loaded on demand within a memory budget."""

import asyncio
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


@dataclass(eq=False, slots=True)
class Entry:
    card: Card
    generator: TextGenerator | None = None
    users: int = 0
    last_used: float = 0.0
    is_leaving: bool = False  # it takes no new users

    def load(self) -> None:
        self.generator = self.card.load()


class Library:
    """Loads the first model at once. A model that is above the budget is loaded alone."""

    def __init__(self, cards: Sequence[Card], budget: int) -> None:
        self.entries = {card.name: Entry(card) for card in cards}
        if len(self.entries) < len(cards):
            raise ShamanQError("Two of the files have the same name. Rename one.")
        self._budget = budget
        self._loading = asyncio.Lock()
        self._released = asyncio.Event()
        self.entries[cards[0].name].load()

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
                    await _load(entry)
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


async def _load(entry: Entry) -> None:
    loading = asyncio.create_task(asyncio.to_thread(entry.load))
    try:
        await asyncio.shield(loading)
    except asyncio.CancelledError:  # the thread goes on, and the next load must count its memory
        await asyncio.gather(loading, return_exceptions=True)
        raise


def open_library(cards: Sequence[Card], budget: int | None, backend: Backend) -> Library:
    """By default, a GPU holds one model at a time."""
    if budget is None:
        is_on_gpu = resolve_backend(backend) == "triton"
        return Library(cards, 0 if is_on_gpu else int(_SHARE_OF_MEMORY * total_memory()))
    if (largest := max(cards, key=lambda card: card.memory)).memory > budget:
        raise ShamanQError(
            f"{largest.name} needs {format_size(largest.memory)} with a context of "
            f"{largest.context:,} tokens. Raise --max-memory, or lower --context."
        )
    return Library(cards, budget)
