"""What OpenAI's routes share: errors, the list of models and schemas."""

from datetime import UTC, datetime

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ..bodies import Json
from ..cards import Card
from ..errors import ApiError
from ..reply import json_response, worker_of

ANY_OBJECT = {"type": "object"}
HARMLESS = {"user", "metadata", "store", "service_tier", "safety_identifier", "cache_control"}
HARMLESS |= {"prompt_cache_key", "prompt_cache_retention", "prompt_cache_options"}


def error_body(error: ApiError) -> Json:
    kind = {429: "rate_limit_error"}.get(error.status, "invalid_request_error")
    kind = "server_error" if error.status >= 500 else kind
    return {
        "error": {"message": str(error), "type": kind, "param": error.param, "code": error.code}
    }


def _described(card: Card) -> Json:
    """Anthropic's clients ask the same route, so it has their keys too."""
    return {
        "id": card.name,
        "object": "model",
        "created": int(card.modified),
        "owned_by": "shamanq",
        "type": "model",
        "display_name": card.name,
        "created_at": datetime.fromtimestamp(card.modified, UTC).isoformat(),
        "max_input_tokens": card.context,
    }


async def _models(http: Request) -> Response:
    cards = [_described(entry.card) for entry in worker_of(http).library.entries.values()]
    return json_response({"object": "list", "data": cards, "has_more": False})


async def _model(http: Request) -> Response:
    return json_response(_described(worker_of(http).library.named(http.path_params["name"]).card))


ROUTES = [Route("/v1/models", _models), Route("/v1/models/{name:path}", _model)]
