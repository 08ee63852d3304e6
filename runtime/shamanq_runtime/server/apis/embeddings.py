"""OpenAI's /v1/embeddings, and Ollama's /api/embed and /api/embeddings."""

import base64
import threading
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ...generator import Prompt, TextGenerator
from ...results import Embeddings
from ..bodies import Json, Parameters, listed
from ..reply import compute, json_response

MOST_TEXTS = 2048

_Inputs = Annotated[list[str | list[int]], Field(max_length=MOST_TEXTS), BeforeValidator(listed)]


class _Body(Parameters):
    harmless = {"user", "keep_alive", "options"}

    model: str | None = None
    dimensions: int | None = Field(default=None, ge=1)
    truncate: bool = False

    async def embed(self, http: Request, texts: list[Prompt]) -> Embeddings:
        def work(generator: TextGenerator, cancelled: threading.Event) -> Embeddings:
            return generator.embedder.embed(
                texts, cancelled, dimensions=self.dimensions, truncate=self.truncate
            )

        embeddings = await compute(http, self.model, work)
        http.scope["usage"].prompt_tokens = embeddings.prompt_tokens
        return embeddings


class _OpenAiBody(_Body):
    input: Annotated[_Inputs, Field(min_length=1)]
    encoding_format: Literal["float", "base64"] = "float"


class _OllamaBody(_Body):
    input: _Inputs = []


class _OnePromptBody(_Body):
    prompt: str


async def _openai_embeddings(http: Request) -> Response:
    body = await _OpenAiBody.read(http)
    embeddings = await body.embed(http, [*body.input])
    data: list[Json] = []
    for index, vector in enumerate(embeddings.vectors):
        if body.encoding_format == "base64":
            written = base64.b64encode(np.asarray(vector, "<f4").tobytes()).decode()
        else:
            written = vector.tolist()
        data.append({"object": "embedding", "index": index, "embedding": written})
    usage = dict.fromkeys(("prompt_tokens", "total_tokens"), embeddings.prompt_tokens)
    model = http.scope["usage"].model
    return json_response({"object": "list", "data": data, "model": model, "usage": usage})


async def _ollama_embed(http: Request) -> Response:
    body = await _OllamaBody.read(http)
    embeddings = await body.embed(http, [*body.input])
    usage = http.scope["usage"]
    return json_response(
        {
            "model": usage.model,
            "embeddings": embeddings.vectors.tolist(),
            "total_duration": int(usage.seconds * 1e9),
            "prompt_eval_count": embeddings.prompt_tokens,
        }
    )


async def _ollama_embed_one(http: Request) -> Response:
    body = await _OnePromptBody.read(http)
    embeddings = await body.embed(http, [body.prompt])
    return json_response({"embedding": embeddings.vectors[0].tolist()})


ROUTES = [
    Route("/v1/embeddings", _openai_embeddings, methods=["POST"]),
    Route("/api/embed", _ollama_embed, methods=["POST"]),
    Route("/api/embeddings", _ollama_embed_one, methods=["POST"]),
]
