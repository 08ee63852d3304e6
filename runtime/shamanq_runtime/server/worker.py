"""The queue of requests. A thread for each running choice turns its tokens into events."""

import asyncio
import threading
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from ..generator import TextGenerator
from ..options import Options
from ..results import Piece
from .errors import ApiError
from .library import Entry, Library
from .request import GenerationRequest, Prepared
from .slots import Slots

_STOPPING = 503, "The server is shutting down.", "server_stopping"

_Result = TypeVar("_Result")


@dataclass(frozen=True, slots=True)
class Step:
    choice: int
    piece: Piece


class Job:
    """Its events are a `Prepared`, and then a `Step` for each token. An error ends them."""

    def __init__(self, choices: int) -> None:
        self.cancelled = [threading.Event() for _ in range(choices)]
        self._events: asyncio.Queue[Any] = asyncio.Queue()
        self._loop = asyncio.get_running_loop()

    def put(self, event: object) -> None:
        """From any thread."""
        self.on_loop(self._events.put_nowait, event)

    def on_loop(self, function: Callable[[Any], None], argument: object) -> None:
        with suppress(RuntimeError):  # the loop has ended, and its clients are gone
            self._loop.call_soon_threadsafe(function, argument)

    async def next(self) -> Any:
        if isinstance(event := await self._events.get(), Exception):
            raise event
        return event


class Worker:
    def __init__(self, library: Library, parallel: int, max_queue: int, defaults: Options) -> None:
        self.library = library
        self.slots = Slots(parallel)
        self.defaults = defaults
        self.jobs: set[Job] = set()  # with work left; a client that is only slow to read has none
        self._most_jobs = parallel + max_queue
        self._generating = ThreadPoolExecutor(2 * parallel, "shamanq-generate")
        # A huge prompt or schema is slow to refuse, and must not hold a slot meanwhile.
        self._preparing = ThreadPoolExecutor(4, "shamanq-prepare")
        self._is_stopping = False

    def stop(self) -> None:
        self._is_stopping = True
        for job in list(self.jobs):
            job.put(ApiError(*_STOPPING))

    @contextmanager
    def generating(self, entry: Entry, request: GenerationRequest) -> Iterator[Job]:
        """Leaving the block cancels the work."""
        with self._admitted(
            request.choices, lambda job: self._generate(job, entry, request)
        ) as job:
            yield job

    async def ask(self, entry: Entry, question: Callable[[TextGenerator], _Result]) -> _Result:
        """For work that needs a model and generates nothing."""

        async def answer(job: Job) -> None:
            async with self.library.using(entry) as generator:
                job.put(await asyncio.wrap_future(self._preparing.submit(question, generator)))

        with self._admitted(0, answer) as job:
            result: _Result = await job.next()
        return result

    async def compute(
        self, entry: Entry, work: Callable[[TextGenerator, threading.Event], _Result]
    ) -> _Result:
        """For work that runs the model, and has one result."""

        async def answer(job: Job) -> None:
            async with self.library.using(entry) as generator:
                running = await self._start(job, partial(work, generator, job.cancelled[0]))
                job.put(await running)

        with self._admitted(1, answer) as job:
            result: _Result = await job.next()
        return result

    async def _start(self, job: Job, work: Callable[[], _Result]) -> asyncio.Future[_Result]:
        """Wait for a slot, and start the work in a thread."""
        await self.slots.acquire(job)
        running = self._generating.submit(work)
        running.add_done_callback(lambda _: job.on_loop(self.slots.release, job))
        return asyncio.wrap_future(running)

    @contextmanager
    def _admitted(
        self, choices: int, work: Callable[[Job], Coroutine[Any, Any, None]]
    ) -> Iterator[Job]:
        if self._is_stopping:
            raise ApiError(*_STOPPING)
        if len(self.jobs) >= self._most_jobs:
            raise ApiError(429, "The queue is full. Try again shortly.", "rate_limit_exceeded")

        def finish(task: asyncio.Task[None]) -> None:
            self.jobs.discard(job)
            if not task.cancelled() and (error := task.exception()):
                job.put(error)

        job = Job(choices)
        self.jobs.add(job)
        task = asyncio.create_task(work(job))
        task.add_done_callback(finish)
        try:
            yield job
        finally:
            self.jobs.discard(job)
            task.cancel()
            for event in job.cancelled:
                event.set()

    async def _generate(self, job: Job, entry: Entry, request: GenerationRequest) -> None:
        async with self.library.using(entry) as generator:
            preparing = self._preparing.submit(Prepared, request, self.defaults, generator)
            prepared = await asyncio.wrap_future(preparing)
            job.put(prepared)
            choices = []
            for index in range(request.choices):
                choices.append(await self._start(job, partial(_produce, job, prepared, index)))
            await asyncio.wait(choices)


def _produce(job: Job, prepared: Prepared, index: int) -> None:
    try:
        for piece in prepared.stream(index, job.cancelled[index]):
            job.put(Step(index, piece))
        prepared.keep_caches()
    except Exception as error:
        job.put(error)
