"""A thread for each running request takes its tokens, however slowly the client reads them."""

import asyncio
import threading
from collections.abc import AsyncIterator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from ..model import Messages, Model, Options, Piece
from .requests import ApiError


class Worker:
    def __init__(self, model: Model, max_queue: int, parallel: int) -> None:
        self._model, self._most_requests = model, parallel + max_queue
        self._threads = ThreadPoolExecutor(parallel, "shamanq-generate")
        self.requests = 0  # running or waiting; only the event loop changes it

    @contextmanager
    def generating(
        self, prompt: str | Messages, options: Options
    ) -> Iterator[AsyncIterator[Piece]]:
        """Leaving the block stops the generation within one step."""
        if self.requests >= self._most_requests:
            raise ApiError(429, "The queue is full. Try again shortly.", "rate_limit_exceeded")
        loop, abandoned = asyncio.get_running_loop(), threading.Event()
        results: asyncio.Queue[Piece | Exception] = asyncio.Queue()

        def produce() -> None:
            try:
                for piece in self._model._stream(prompt, options, abandoned):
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
        job = self._threads.submit(produce)
        try:
            yield pieces()
        finally:
            self.requests -= 1
            job.cancel()
            abandoned.set()
