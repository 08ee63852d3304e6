"""One thread owns the model and answers requests in turn, however slowly their clients read."""

import asyncio
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from ..model import Messages, Model, Options, Piece
from .requests import ApiError


class Worker:
    def __init__(self, model: Model, max_queue: int) -> None:
        self._model, self._max_queue = model, max_queue
        self._thread = ThreadPoolExecutor(1, "shamanq-generate")
        self.requests = 0  # running or waiting; only the event loop changes it

    @contextmanager
    def generating(
        self, prompt: str | Messages, options: Options
    ) -> Iterator[AsyncIterator[Piece]]:
        """Leaving the block stops the generation at its next token."""
        if self.requests > self._max_queue:
            raise ApiError(429, "The queue is full. Try again shortly.", "rate_limit_exceeded")
        loop, abandoned = asyncio.get_running_loop(), threading.Event()
        results: asyncio.Queue[Piece | Exception] = asyncio.Queue()

        def produce() -> None:
            try:
                for piece in self._model.stream(prompt, **options):
                    if abandoned.is_set():
                        return
                    loop.call_soon_threadsafe(results.put_nowait, piece)
            except Exception as error:
                loop.call_soon_threadsafe(results.put_nowait, error)

        async def pieces() -> AsyncIterator[Piece]:
            while True:
                result = await results.get()
                if isinstance(result, Exception):
                    raise result
                yield result
                if result.finish_reason:
                    return

        self.requests += 1
        job = self._thread.submit(produce)
        try:
            yield pieces()
        finally:
            self.requests -= 1
            job.cancel()
            abandoned.set()
