"""Run a request, and send its events in the shape that an API gives them."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from ..generator import TextGenerator
from ..results import Piece
from .bodies import Json
from .errors import ApiError, as_api_error
from .library import Entry
from .request import GenerationRequest, Prepared
from .usage import Usage
from .worker import Job, Step, Worker

_QUIET_SECONDS = 10.0  # clients and proxies give up on a stream that is silent for long

_Answer = TypeVar("_Answer")


class Reply:
    """Writes a request's events in one API's shape. Its streaming methods yield framed text."""

    media_type = "text/event-stream; charset=utf-8"
    keep_alive = ": ping\n\n"

    def __init__(self, prepared: Prepared, usage: Usage) -> None:
        self._prepared = prepared
        self._usage = usage

    def whole(self, choices: Sequence[Sequence[Piece]]) -> Json:
        raise NotImplementedError

    def opening(self) -> Iterator[str]:
        yield from ()

    def step(self, choice: int, piece: Piece) -> Iterator[str]:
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


@dataclass(frozen=True, slots=True)
class Generation:
    """A response that watches its client from the moment that it joins the queue."""

    request: GenerationRequest
    reply_to: Callable[[Prepared, Usage], Reply]
    stream: bool

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        http = Request(scope)
        usage = scope["usage"]
        with worker_of(http).generating(_chosen(http, self.request.model), self.request) as job:
            answer = asyncio.create_task(self._answer(job, usage, scope, receive, send))
            departure = asyncio.create_task(_departure(receive))
            try:
                await asyncio.wait([answer, departure], return_when=asyncio.FIRST_COMPLETED)
                if not answer.done():
                    raise ClientDisconnect
                answer.result()
            finally:
                answer.cancel()
                departure.cancel()

    async def _answer(
        self, job: Job, usage: Usage, scope: Scope, receive: Receive, send: Send
    ) -> None:
        prepared = await job.next()
        usage.begin(prepared)
        reply = self.reply_to(prepared, usage)
        steps = self._steps(job, usage)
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

    async def _steps(self, job: Job, usage: Usage) -> AsyncIterator[Step | None]:
        """Yield each token's step, or None when it is time for a keep-alive."""
        unfinished = self.request.choices
        while unfinished:
            try:
                async with asyncio.timeout(_QUIET_SECONDS):
                    step: Step = await job.next()
            except TimeoutError:
                yield None
                continue
            usage.count(step, self.request.n)
            if step.piece.finish_reason:
                unfinished -= 1
            yield step


async def _stream(
    reply: Reply, steps: AsyncIterator[Step | None], usage: Usage, send: Send
) -> None:
    async def write(texts: Iterable[str], more: bool = True) -> None:
        if (body := "".join(texts).encode()) or not more:
            await send({"type": "http.response.body", "body": body, "more_body": more})

    async def forward(step: Step | None) -> None:
        await write(reply.step(step.choice, step.piece) if step else reply.keep_alive)
        await asyncio.sleep(0)  # with a full queue and a fast client, nothing else here yields

    first = await anext(steps)  # an early failure still gets its own status
    headers = [(b"content-type", reply.media_type.encode()), (b"cache-control", b"no-cache")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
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


async def _departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass
