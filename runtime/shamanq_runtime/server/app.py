"""The routes, and what every request passes through on its way to one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Match, Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from shamanq_formats import ShamanQError

from ..options import Options
from . import page
from .access import check_host, check_key, check_origin
from .apis import (
    anthropic,
    chat,
    completions,
    embeddings,
    infill,
    llama_cpp,
    ollama,
    ollama_models,
    openai,
    responses,
)
from .errors import ApiError, as_api_error
from .library import Library
from .monitoring import Monitor
from .reply import json_response
from .usage import Usage
from .worker import Worker

_APIS = (
    openai,
    chat,
    completions,
    responses,
    embeddings,
    anthropic,
    ollama,
    ollama_models,
    llama_cpp,
    infill,
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    api_key: str | None = None
    origins: Sequence[str] = ()
    parallel: int = 4
    max_queue: int = 32
    defaults: Options = field(default_factory=Options)

    def __post_init__(self) -> None:
        if self.api_key == "":
            raise ShamanQError("The API key is empty. Give one, or leave --api-key out.")


def make_app(library: Library, settings: Settings, log: Callable[[str], None]) -> Starlette:
    worker = Worker(library, settings.parallel, settings.max_queue, settings.defaults)
    monitor = Monitor(worker, log)

    async def health(_request: Request) -> Response:
        return json_response({"status": "ok", "requests": len(worker.jobs)})

    async def metrics(_request: Request) -> Response:
        return monitor.metrics()

    async def pass_on(_request: Request, error: Exception) -> Response:
        raise error

    public = [*page.ROUTES, Route("/health", health)]
    guarded = [Route("/metrics", metrics), *(route for api in _APIS for route in api.ROUTES)]
    cors = Middleware(
        CORSMiddleware,
        allow_origins=settings.origins,
        allow_methods=["GET", "POST"],
        allow_headers=["*"],
    )
    app = Starlette(
        routes=[*public, *guarded],
        middleware=[cors, Middleware(_Gate, settings, monitor, public, guarded)],
        exception_handlers={HTTPException: pass_on},
    )
    app.state.worker = worker
    return app


@dataclass(frozen=True, slots=True)
class _Gate:
    """Middleware that checks access, writes errors in each API's shape, and logs the request."""

    app: ASGIApp
    settings: Settings
    monitor: Monitor
    public: list[Route]
    guarded: list[Route]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        usage = scope.setdefault("usage", Usage())
        routes = (r for r in (*self.public, *self.guarded) if r.matches(scope)[0] != Match.NONE)
        route = next(routes, None)

        async def noting(message: Message) -> None:
            usage.status = message.get("status", usage.status)
            await send(message)

        try:
            check_host(request, self.settings.origins)
            if route not in self.public:
                check_origin(request, self.settings.origins)
                check_key(request, self.settings.api_key)
            await self.app(scope, receive, noting)
        except Exception as error:
            failure = as_api_error(error)
            has_begun = bool(usage.status)
            usage.status = failure.status
            if not has_begun:
                await _refusal(scope["path"], failure)(scope, receive, send)
        finally:
            self.monitor.record(request.method, route.path if route else "(other)", usage)


def _refusal(path: str, error: ApiError) -> Response:
    if path.startswith("/v1/messages"):
        body = anthropic.error_body(error)
    else:
        body = ollama.error_body(error) if path.startswith("/api/") else openai.error_body(error)
    response = json_response(body, error.status)
    if error.status == 429:
        response.headers["retry-after"] = "1"
    return response
