"""A thread for each running choice takes its tokens, however slowly the client reads them."""

import asyncio
import threading
from collections.abc import AsyncIterator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress

from ..model import Model, Prompt
from ..options import Messages, Options
from ..results import Piece
from .requests import MOST_CHOICES, ApiError

_STOPPING = 503, "The server is shutting down.", "server_stopping"


class _Request:
    def __init__(self, choices: int) -> None:
        self.results: asyncio.Queue[tuple[int, Piece] | Exception] = asyncio.Queue()
        self.cancelled = [threading.Event() for _ in range(choices)]
        self.jobs: list[Future[None]] = []
        self._loop = asyncio.get_running_loop()

    def put(self, result: tuple[int, Piece] | Exception) -> None:
        """From any thread."""
        with suppress(RuntimeError):  # the loop has ended, and its clients are gone
            self._loop.call_soon_threadsafe(self.results.put_nowait, result)

    def produce(self, index: int, stream: Iterator[Piece]) -> None:
        try:
            for piece in stream:
                self.put((index, piece))
        except Exception as error:
            self.put(error)


class Worker:
    def __init__(self, model: Model, max_queue: int, parallel: int) -> None:
        self._model, self._most_requests = model, parallel + max_queue
        self._generating = ThreadPoolExecutor(parallel, "shamanq-generate")
        # A huge prompt or schema is slow to refuse, and must not hold a place meanwhile.
        self._preparing = ThreadPoolExecutor(4, "shamanq-prepare")
        self._is_stopping = False
        self.requests: set[_Request] = set()  # running or waiting; only the event loop changes it

    def stop(self) -> None:
        self._is_stopping = True
        for request in list(self.requests):
            request.put(ApiError(*_STOPPING))

    @contextmanager
    def generating(
        self, prompts: Sequence[Prompt | Messages], n: int, options: Options
    ) -> Iterator[AsyncIterator[tuple[int, Piece]]]:
        """The pieces of all choices, with their index. Leaving the block cancels them."""
        if self._is_stopping:
            raise ApiError(*_STOPPING)
        if len(prompts) * n > MOST_CHOICES:
            raise ApiError(400, f"n times the prompts may be {MOST_CHOICES} at most.", param="n")
        if len(self.requests) >= self._most_requests:
            raise ApiError(429, "The queue is full. Try again shortly.", "rate_limit_exceeded")
        request = _Request(len(prompts) * n)
        self.requests.add(request)
        request.jobs.append(self._preparing.submit(self._start, request, prompts, n, options))
        try:
            yield _pieces_of(request)
        finally:
            self.requests.remove(request)
            for event in request.cancelled:
                event.set()
            for job in request.jobs:
                job.cancel()

    def _start(
        self, request: _Request, prompts: Sequence[Prompt | Messages], n: int, options: Options
    ) -> None:
        """Every choice is checked before any runs, so that a bad one gets its own status."""
        try:
            seed, streams = options.get("seed"), []
            for index, cancelled in enumerate(request.cancelled):
                own = options | Options(seed=None if seed is None else seed + index % n)
                streams.append(self._model._stream(prompts[index // n], own, cancelled))
            if options.get("logprobs") is not None:
                self._model._vocabulary.bytes_of(0)  # its table is slow to make
            for index, stream in enumerate(streams):
                request.jobs.append(self._generating.submit(request.produce, index, stream))
        except Exception as error:
            request.put(error)


async def _pieces_of(request: _Request) -> AsyncIterator[tuple[int, Piece]]:
    unfinished = len(request.cancelled)
    while unfinished:
        result = await request.results.get()
        if isinstance(result, Exception):
            raise result
        unfinished -= result[1].finish_reason is not None
        yield result
