"""Run a request, and send its events in the shape that an API gives them."""

import asyncio
import json
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from ..generator import TextGenerator
from ..results import Piece
from .bodies import Json
from .errors import ApiError, as_api_error
from .library import Entry
from .request import GenerationRequest, Prepared
from .spelling import Speller
from .usage import Usage
from .worker import Job, Step, Worker

_QUIET_SECONDS = 10.0  # clients and proxies give up on a stream that is silent for long

_Answer = TypeVar("_Answer")


class Reply:
    """Writes a request's events in one API's shape. Its streaming methods yield framed text."""

    media_type = "text/event-stream; charset=utf-8"
    prepared: Prepared  # set before the first token. A stream may have to open earlier

    def __init__(self, usage: Usage) -> None:
        self._usage = usage

    @cached_property
    def _speller(self) -> Speller:
        return Speller(self.prepared.vocabulary)

    def whole(self, choices: Sequence[Sequence[Piece]]) -> Json:
        raise NotImplementedError

    def opening(self) -> Iterator[str]:
        yield from ()

    def step(self, choice: int, piece: Piece) -> Iterator[str]:
        raise NotImplementedError

    def keep_alive(self) -> str:
        """Return an event that adds nothing. A comment would not do: clients count only events."""
        raise NotImplementedError

    def closing(self) -> Iterator[str]:
        yield from ()

    def failure(self, error: ApiError) -> Iterator[str]:
        raise NotImplementedError


def server_event(data: Json, *, named: bool = False) -> str:
    name = f"event: {data['type']}\n" if named else ""
    return f"{name}data: {json.dumps(data)}\n\n"


def json_response(body: Json, status: int = 200) -> Response:
    return Response(json.dumps(body), status, media_type="application/json")


def worker_of(http: Request) -> Worker:
    worker: Worker = http.app.state.worker
    return worker


def _chosen(http: Request, model: str | None) -> Entry:
    entry = worker_of(http).library.choose(model)
    http.scope["usage"].model = entry.card.name
    return entry


async def ask(
    http: Request, model: str | None, question: Callable[[TextGenerator], _Answer]
) -> _Answer:
    return await worker_of(http).ask(_chosen(http, model), question)


async def compute(
    http: Request, model: str | None, work: Callable[[TextGenerator, threading.Event], _Answer]
) -> _Answer:
    """Run the model in one of the slots. The event is set if the client leaves."""
    computing = worker_of(http).compute(_chosen(http, model), work)
    return await _while_the_client_stays(computing, http.receive)


@dataclass(frozen=True, slots=True)
class Generation:
    """A response that watches its client from the moment that it joins the queue."""

    request: GenerationRequest
    reply_to: Callable[[Usage], Reply]
    stream: bool

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        http = Request(scope)
        with worker_of(http).generating(_chosen(http, self.request.model), self.request) as job:
            await _while_the_client_stays(self._answer(job, scope, receive, send), receive)

    async def _answer(self, job: Job, scope: Scope, receive: Receive, send: Send) -> None:
        usage = scope["usage"]
        reply = self.reply_to(usage)
        steps = self._steps(job, reply, usage)
        if self.stream:
            await _stream(reply, steps, usage, send)
            return
        choices: list[list[Piece]] = [[] for _ in range(self.request.choices)]
        async for step in steps:
            if step:
                choices[step.choice].append(step.piece)
        response = await asyncio.to_thread(lambda: json_response(reply.whole(choices)))
        choices.clear()  # the client may be slow to read
        await response(scope, receive, send)

    async def _steps(self, job: Job, reply: Reply, usage: Usage) -> AsyncIterator[Step | None]:
        """Yield each token's step, and None for each long wait."""
        unfinished = self.request.choices
        deadline = time.monotonic() + _QUIET_SECONDS
        while unfinished:
            try:
                async with asyncio.timeout(deadline - time.monotonic()):
                    event: Prepared | Step = await job.next()
            except TimeoutError:
                yield None
            else:
                if isinstance(event, Prepared):
                    reply.prepared = event
                    usage.begin(event)
                    continue
                usage.count(event, self.request.n)
                if event.piece.finish_reason:
                    unfinished -= 1
                yield event
            deadline = time.monotonic() + _QUIET_SECONDS


async def _stream(
    reply: Reply, steps: AsyncIterator[Step | None], usage: Usage, send: Send
) -> None:
    last_write = 0.0

    async def write(texts: Iterable[str], more: bool = True) -> None:
        nonlocal last_write
        if (body := "".join(texts).encode()) or not more:
            await send({"type": "http.response.body", "body": body, "more_body": more})
            last_write = time.monotonic()

    async def forward(step: Step | None) -> None:
        if step:
            await write(reply.step(step.choice, step.piece))
        # Tokens alone do not end a silence: those of a call are held back until it is whole.
        if step is None or time.monotonic() - last_write > _QUIET_SECONDS:
            await write([reply.keep_alive()])
        await asyncio.sleep(0)  # with a full queue and a fast client, nothing else here yields

    first = await anext(steps)  # an early failure still gets its own status
    headers = [(b"content-type", reply.media_type.encode()), (b"cache-control", b"no-cache")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    last_write = time.monotonic()
    await write(reply.opening())
    try:
        await forward(first)
        async for step in steps:
            await forward(step)
        ending = reply.closing()
    except Exception as error:
        failure = as_api_error(error)
        usage.status = failure.status
        ending = reply.failure(failure)
    await write(ending, more=False)


async def _while_the_client_stays(work: Coroutine[Any, Any, _Answer], receive: Receive) -> _Answer:
    answer = asyncio.create_task(work)
    departure = asyncio.create_task(_departure(receive))
    try:
        await asyncio.wait([answer, departure], return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            raise ClientDisconnect
        return answer.result()
    finally:
        answer.cancel()
        departure.cancel()


async def _departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
