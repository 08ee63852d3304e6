"""The routes."""

import asyncio
import hmac
import json
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from shamanq_formats import ShamanQError

from ..model import Model
from ..options import ContextError, RequestError
from ..results import Piece
from .browsers import chat_page, check_host, check_origin
from .replies import ChatReply, Json, Reply, TextReply
from .requests import ApiError, ChatBody, CompletionBody, parse
from .worker import Worker

MAX_BODY_BYTES = 4 << 20


def make_app(
    model: Model,
    name: str,
    api_key: str | None,
    max_queue: int,
    parallel: int,
    origins: Sequence[str] = (),
) -> Starlette:
    worker = Worker(model, max_queue, parallel)
    card = {"id": name, "object": "model", "created": int(time.time()), "owned_by": "shamanq"}

    def authorize(request: Request) -> None:
        check_host(request, origins)
        check_origin(request, origins)
        scheme, _, sent = request.headers.get("authorization", "").partition(" ")
        if api_key is not None and not (
            hmac.compare_digest(sent.encode("latin-1"), api_key.encode())
            and scheme.lower() == "bearer"
        ):
            raise ApiError(401, "The API key is missing or wrong.", "invalid_api_key")

    async def page(request: Request) -> Response:
        check_host(request, origins)
        return chat_page()

    async def health(request: Request) -> Response:
        check_host(request, origins)
        return _json({"status": "ok", "requests": len(worker.requests)})

    async def models(request: Request) -> Response:
        authorize(request)
        wanted = request.path_params.get("name")
        if wanted not in (None, name):
            raise ApiError(404, f"This server has only the model {name!r}.", "model_not_found")
        return _json(card if wanted else {"object": "list", "data": [card]})

    async def complete(request: Request) -> "_Generation":
        authorize(request)
        data, vocabulary = await _read_body(request), model._vocabulary
        if request.url.path.endswith("/chat/completions"):
            chat = parse(ChatBody, data)
            return _Generation(worker, chat, ChatReply(name, chat, vocabulary))
        body = parse(CompletionBody, data)
        return _Generation(worker, body, TextReply(name, body, vocabulary))

    routes = [
        Route("/", page),
        Route("/health", health),
        Route("/v1/models", models),
        Route("/v1/models/{name:path}", models),
        Route("/v1/completions", complete, methods=["POST"]),
        Route("/v1/chat/completions", complete, methods=["POST"]),
    ]
    failures = (ApiError, ShamanQError, HTTPException, ClientDisconnect, Exception)
    cors = Middleware(
        CORSMiddleware, allow_origins=origins, allow_methods=["GET", "POST"], allow_headers=["*"]
    )
    app = Starlette(
        routes=routes,
        middleware=[cors],
        exception_handlers=dict.fromkeys(failures, _error_response),
    )
    app.state.worker = worker
    return app


@dataclass(frozen=True, slots=True)
class _Generation:
    """A response that watches its client from the moment that it joins the queue."""

    worker: Worker
    body: ChatBody | CompletionBody
    reply: Reply

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self.worker.generating(
            self.body.prompts(), self.body.n, self.body.options()
        ) as pieces:
            answer = asyncio.create_task(self._answer(pieces, scope, receive, send))
            departure = asyncio.create_task(_departure(receive))
            try:
                await asyncio.wait([answer, departure], return_when=asyncio.FIRST_COMPLETED)
                if answer.done():
                    answer.result()
            finally:
                answer.cancel()
                departure.cancel()

    async def _answer(
        self, pieces: AsyncIterator[tuple[int, Piece]], scope: Scope, receive: Receive, send: Send
    ) -> None:
        if not self.body.stream:
            choices: defaultdict[int, list[Piece]] = defaultdict(list)
            async for index, piece in pieces:
                choices[index].append(piece)
            whole = self.reply.whole([choices[index] for index in sorted(choices)])
            await _json(whole)(scope, receive, send)
            return

        async def event(data: str, more: bool = True) -> None:
            await send(
                {
                    "type": "http.response.body",
                    "body": f"data: {data}\n\n".encode(),
                    "more_body": more,
                }
            )

        latest: tuple[int, Piece] | None = await anext(
            pieces
        )  # a bad request still gets its own status
        headers = [
            (b"content-type", b"text/event-stream; charset=utf-8"),
            (b"cache-control", b"no-cache"),
        ]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        try:
            while latest:
                if chunk := self.reply.chunk(*latest):
                    await event(json.dumps(chunk))
                latest = await anext(pieces, None)
            if self.body.stream_options.include_usage:
                await event(json.dumps(self.reply.usage_chunk()))
        except (ApiError, ShamanQError) as error:
            await event(json.dumps(_as_api_error(error).body))
        await event("[DONE]", more=False)


async def _departure(receive: Receive) -> None:
    while (await receive())["type"] != "http.disconnect":
        pass


async def _read_body(request: Request) -> bytes:
    body = bytearray()
    async for part in request.stream():
        body += part
        if len(body) > MAX_BODY_BYTES:
            raise ApiError(413, f"The body is above {MAX_BODY_BYTES:,} bytes.", "request_too_large")
    return bytes(body)


def _as_api_error(error: Exception) -> ApiError:
    match error:
        case ApiError():
            return error
        case HTTPException():
            return ApiError(error.status_code, error.detail)
        case ContextError():
            return ApiError(400, str(error), "context_length_exceeded")
        case RequestError() | ClientDisconnect():
            return ApiError(400, str(error))
    return ApiError(500, str(error) if isinstance(error, ShamanQError) else "Internal error.")


async def _error_response(_request: Request, error: Exception) -> Response:
    failure = _as_api_error(error)
    return _json(failure.body, failure.status)


def _json(body: Json, status: int = 200) -> Response:
    return Response(json.dumps(body), status, media_type="application/json")
