"""Ollama's routes that describe the models."""

import asyncio
from datetime import UTC, datetime

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from shamanq_formats.manifest import bits_per_weight

from ..bodies import Json, Parameters
from ..cards import Card
from ..reply import json_response, worker_of

_API_VERSION = "0.13.4"  # apps compare it with Ollama's releases, to learn what they may send
_NEVER = "9999-01-01T00:00:00Z"  # a model stays loaded until another needs its memory


class _ShowBody(Parameters):
    harmless = {"verbose", "system", "template", "options"}
    model: str = ""
    name: str = ""


def _weights(card: Card) -> int:
    layers = card.manifest.layers.values()
    tables = card.manifest.tables.values()
    return sum(layer.weights for layer in layers) + sum(t.rows * t.columns for t in tables)


def _described(card: Card) -> Json:
    family = card.manifest.config.get("model_type", "")
    weights = _weights(card)
    return {
        "name": card.name,
        "model": card.name,
        "modified_at": datetime.fromtimestamp(card.modified, UTC).isoformat(),
        "size": card.file_bytes,
        "digest": card.digest,
        "details": {
            "parent_model": "",
            "format": "sqpk",
            "family": family,
            "families": [family],
            "parameter_size": f"{weights / 1e9:.1f}B"
            if weights >= 1e9
            else f"{weights / 1e6:.0f}M",
            "quantization_level": f"{bits_per_weight(card.manifest.layers.values()):.2f}bpw",
        },
    }


async def _tags(http: Request) -> Response:
    entries = worker_of(http).library.entries.values()
    return json_response({"models": [_described(entry.card) for entry in entries]})


async def _ps(http: Request) -> Response:
    models = [
        _described(card)
        | {"size": card.memory, "context_length": card.context, "expires_at": _NEVER}
        | {"size_vram": card.memory if entry.generator.backend == "triton" else 0}
        for entry in worker_of(http).library.loaded
        if entry.generator and (card := entry.card)
    ]
    return json_response({"models": models})


async def _show(http: Request) -> Response:
    body = await _ShowBody.read(http)
    card = worker_of(http).library.named(body.model or body.name).card
    described = _described(card)
    family = described["details"]["family"]
    shown = {
        "modified_at": described["modified_at"],
        "details": described["details"],
        "template": card.template,
        "model_info": {
            "general.architecture": family,
            "general.basename": card.name,
            "general.parameter_count": _weights(card),
            f"{family}.context_length": card.context,
        },
        "capabilities": await asyncio.to_thread(card.capabilities),
    }
    return json_response(shown | dict.fromkeys(("modelfile", "parameters", "license"), ""))


async def _version(_http: Request) -> Response:
    return json_response({"version": _API_VERSION})


ROUTES = [
    Route("/api/tags", _tags),
    Route("/api/ps", _ps),
    Route("/api/show", _show, methods=["POST"]),
    Route("/api/version", _version),
]
