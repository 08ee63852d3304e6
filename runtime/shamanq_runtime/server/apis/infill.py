"""llama.cpp's /infill, which its plug-ins for editors call."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Annotated

from pydantic import Field
from starlette.requests import Request
from starlette.routing import Route

from ...infill import Infill
from ...options import Options
from ...results import Piece
from ..bodies import Json, Part, SamplingParameters, Stops, unless
from ..errors import ApiError
from ..reply import Generation, Reply, server_event
from ..request import GenerationRequest
from ..usage import Usage
from .openai import error_body


class _Chunk(Part):
    filename: str = "tmp"
    text: str


class _Body(SamplingParameters):
    harmless = {"cache_prompt", "id_slot", "response_fields", "samplers", "timings_per_token"}
    harmless |= {"n_indent", "t_max_prompt_ms", "t_max_predict_ms"}  # they only end a reply sooner

    model: str | None = None
    input_prefix: str = ""
    input_suffix: str = ""
    input_extra: list[_Chunk] = []
    prompt: str = ""  # the current line, up to the cursor
    n_predict: Annotated[int | None, Field(ge=0), unless(-1, -2)] = None  # 0 only fills the cache
    stop: Stops | None = None
    stream: bool = False

    def request(self) -> GenerationRequest:
        other_files = [(chunk.filename, chunk.text) for chunk in self.input_extra]
        infill = Infill(self.input_prefix + self.prompt, self.input_suffix, other_files)
        max_tokens = 1 if self.n_predict == 0 else self.n_predict
        options = self.sampling() | Options(max_tokens=max_tokens, stop=self.stop)
        return GenerationRequest(model=self.model, prompts=[infill], options=options)


class _InfillReply(Reply):
    def __init__(self, body: _Body, usage: Usage) -> None:
        super().__init__(usage)
        self._wants_text = body.n_predict != 0

    def whole(self, choices: Sequence[Sequence[Piece]]) -> Json:
        return self._content(choices[0])

    def step(self, choice: int, piece: Piece) -> Iterator[str]:
        if piece.text or piece.finish_reason:
            yield server_event(self._content([piece]))

    def keep_alive(self) -> str:
        return server_event({"content": "", "stop": False})

    def failure(self, error: ApiError) -> Iterator[str]:
        yield f"error: {json.dumps(error_body(error)['error'])}\n\n"

    def _content(self, pieces: Sequence[Piece]) -> Json:
        last = pieces[-1]
        text = "".join(piece.text for piece in pieces) if self._wants_text else ""
        if not last.finish_reason:
            return {"content": text, "stop": False}
        usage = self._usage
        stop_type = "word" if last.stop_text else "eos"
        return {
            "content": text,
            "stop": True,
            "model": usage.model,
            "stop_type": "limit" if last.finish_reason == "length" else stop_type,
            "stopping_word": last.stop_text or "",
            "truncated": False,
            "tokens_evaluated": usage.prompt_tokens,
            "tokens_cached": usage.cached_tokens,
            "tokens_predicted": usage.output_tokens if self._wants_text else 0,
        }


async def _infill(http: Request) -> Generation:
    body = await _Body.read(http)
    return Generation(body.request(), partial(_InfillReply, body), body.stream)


ROUTES = [Route("/infill", _infill, methods=["POST"])]
