"""The routes."""

import asyncio
import hmac
import json
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from shamanq_formats import ShamanQError

from ..generation.sampling import RequestError
from ..model import Model, Piece, gather
from .replies import Json, Reply
from .requests import ApiError, ChatBody, CompletionBody, parse
from .worker import Worker

MAX_BODY_BYTES = 4 << 20


def make_app(
    model: Model, name: str, api_key: str | None, max_queue: int, parallel: int
) -> Starlette:
    worker = Worker(model, max_queue, parallel)
    card = {"id": name, "object": "model", "created": int(time.time()), "owned_by": "shamanq"}

    def authorize(request: Request) -> None:
        scheme, _, sent = request.headers.get("authorization", "").partition(" ")
        if api_key is not None and not (
            hmac.compare_digest(sent.encode("latin-1"), api_key.encode())
            and scheme.lower() == "bearer"
        ):
            raise ApiError(401, "The API key is missing or wrong.", "invalid_api_key")

    async def health(_request: Request) -> Response:
        return _json({"status": "ok", "requests": worker.requests})

    async def models(request: Request) -> Response:
        authorize(request)
        wanted = request.path_params.get("name")
        if wanted not in (None, name):
            raise ApiError(404, f"This server has only the model {name!r}.", "model_not_found")
        return _json(card if wanted else {"object": "list", "data": [card]})

    async def complete(request: Request) -> "_Generation":
        authorize(request)
        is_chat, data = request.url.path.endswith("/chat/completions"), await _read_body(request)
        body = parse(ChatBody, data) if is_chat else parse(CompletionBody, data)
        return _Generation(worker, body, Reply(name, is_chat=is_chat))

    routes = [
        Route("/health", health),
        Route("/v1/models", models),
        Route("/v1/models/{name:path}", models),
        Route("/v1/completions", complete, methods=["POST"]),
        Route("/v1/chat/completions", complete, methods=["POST"]),
    ]
    failures = (ApiError, ShamanQError, HTTPException, ClientDisconnect, Exception)
    return Starlette(routes=routes, exception_handlers=dict.fromkeys(failures, _error_response))


@dataclass(frozen=True, slots=True)
class _Generation:
    """A response that watches its client from the moment that it joins the queue."""

    worker: Worker
    body: ChatBody | CompletionBody
    reply: Reply

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        with self.worker.generating(self.body.given(), self.body.options()) as pieces:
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
        self, pieces: AsyncIterator[Piece], scope: Scope, receive: Receive, send: Send
    ) -> None:
        if not self.body.stream:
            completion = gather([piece async for piece in pieces])
            await _json(self.reply.whole(completion))(scope, receive, send)
            return

        async def event(data: str, more: bool = True) -> None:
            await send(
                {
                    "type": "http.response.body",
                    "body": f"data: {data}\n\n".encode(),
                    "more_body": more,
                }
            )

        piece: Piece | None = await anext(pieces)  # a bad request still gets its own status
        headers = [
            (b"content-type", b"text/event-stream; charset=utf-8"),
            (b"cache-control", b"no-cache"),
        ]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        try:
            while piece:
                for chunk in self.reply.chunks(
                    piece, with_usage=self.body.stream_options.include_usage
                ):
                    await event(json.dumps(chunk))
                piece = await anext(pieces, None)
        except ShamanQError as error:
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
        case RequestError() | ClientDisconnect():
            return ApiError(400, str(error))
    return ApiError(500, str(error) if isinstance(error, ShamanQError) else "Internal error.")


async def _error_response(_request: Request, error: Exception) -> Response:
    failure = _as_api_error(error)
    return _json(failure.body, failure.status)


def _json(body: Json, status: int = 200) -> Response:
    return Response(json.dumps(body), status, media_type="application/json")
