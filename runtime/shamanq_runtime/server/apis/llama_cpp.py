"""llama.cpp's routes for tokens and templates."""

from typing import cast

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ...generator import TextGenerator
from ...options import Messages
from ...vocabulary import Vocabulary
from ..bodies import Json, Parameters
from ..errors import ApiError
from ..reply import ask, json_response
from .chat import ChatBody

_MOST_PIECES = 250_000


class _TokenizeBody(Parameters):
    model: str | None = None
    content: str = ""
    add_special: bool = False
    parse_special: bool = True
    with_pieces: bool = False

    def answer(self, generator: TextGenerator) -> Response:
        vocabulary = generator.vocabulary
        encode = vocabulary.encode if self.parse_special else generator.prompter.plain_ids
        ids = encode(self.content, add_special=self.add_special)
        if not self.with_pieces:
            return json_response({"tokens": ids})
        if len(ids) > _MOST_PIECES:
            raise ApiError(400, f"with_pieces takes {_MOST_PIECES:,} tokens at most.")
        pieces = {token: _piece(vocabulary, token) for token in set(ids)}
        return json_response({"tokens": [pieces[token] for token in ids]})


def _piece(vocabulary: Vocabulary, token: int) -> Json:
    data = vocabulary.bytes_of(token)
    try:
        return {"id": token, "piece": data.decode()}
    except UnicodeDecodeError:
        return {"id": token, "piece": list(data)}


class _DetokenizeBody(Parameters):
    model: str | None = None
    tokens: list[int] = []

    def answer(self, generator: TextGenerator) -> Response:
        vocabulary = generator.vocabulary
        return json_response({"content": vocabulary.text_of(vocabulary.ids_of(self.tokens))})


async def _tokenize(http: Request) -> Response:
    body = await _TokenizeBody.read(http)
    return await ask(http, body.model, body.answer)


async def _detokenize(http: Request) -> Response:
    body = await _DetokenizeBody.read(http)
    return await ask(http, body.model, body.answer)


async def _apply_template(http: Request) -> Response:
    request = (await ChatBody.read(http)).request()
    messages = cast(Messages, request.prompts[0])
    text = await ask(http, request.model, lambda g: g.prompter.text(messages, request.options))
    return json_response({"prompt": text})


ROUTES = [
    Route("/tokenize", _tokenize, methods=["POST"]),
    Route("/detokenize", _detokenize, methods=["POST"]),
    Route("/apply-template", _apply_template, methods=["POST"]),
]
