"""OpenAI's /v1/completions."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Annotated

from pydantic import BeforeValidator, Field
from starlette.requests import Request
from starlette.routing import Route

from ...options import MOST_LOGPROBS, Options
from ...results import Logprob, Piece
from ..bodies import Json, listed, unless
from ..errors import ApiError
from ..reply import Generation
from ..request import MOST_CHOICES, GenerationRequest, Prepared
from ..usage import Usage
from .choices import ChoicesBody, ChoicesReply

_USUAL_TOKENS = 16  # OpenAI's default on this route


class CompletionBody(ChoicesBody):
    prompt: Annotated[
        list[str | Annotated[list[int], Field(min_length=1)]],
        Field(min_length=1, max_length=MOST_CHOICES),
        BeforeValidator(listed),
    ]
    max_tokens: Annotated[int | None, Field(ge=0), unless(-1)] = None
    echo: bool = False
    logprobs: Annotated[
        int | None,
        Field(ge=0, le=MOST_LOGPROBS),
        BeforeValidator(lambda n: None if n is False else n),
    ] = None

    def request(self) -> GenerationRequest:
        if self.max_tokens == 0 and not self.echo:
            raise ApiError(400, "max_tokens must be at least 1, without echo.", param="max_tokens")
        options = self.options() | Options(
            logprobs=self.logprobs, prompt_logprobs=self.echo and self.logprobs is not None
        )
        if self.max_tokens == 0:
            options["max_tokens"] = 1
        has_limit = bool(self.model_fields_set & {"max_tokens", "n_predict"})
        return GenerationRequest(
            model=self.model,
            prompts=self.prompt,
            options=options,
            n=self.n,
            fallbacks=Options(max_tokens=None if has_limit else _USUAL_TOKENS),
        )


class _TextReply(ChoicesReply):
    id_prefix = "cmpl"
    kind = "text_completion"
    chunk_kind = "text_completion"

    def __init__(self, body: CompletionBody, prepared: Prepared, usage: Usage) -> None:
        super().__init__(body, prepared, usage)
        self._body = body
        self._offsets: Counter[int] = Counter()  # characters so far, by choice

    def _content(
        self, index: int, pieces: Sequence[Piece], *, is_first: bool, is_chunk: bool
    ) -> Json:
        asked = index // self._body.n
        echoes = self._body.echo and is_first
        content: Json = {"text": self._prompt_text(asked) if echoes else "", "logprobs": None}
        scored = [*pieces[0].prompt_logprobs]
        if self._body.max_tokens == 0:  # the token that was sampled was not asked for
            self._usage.by_choice[index] = 0
            content["finish_reason"] = "length"
        else:
            content["text"] += "".join(piece.text for piece in pieces)
            scored += [piece.logprob for piece in pieces if piece.logprob]
        if self._body.logprobs is not None:
            # Nothing comes before the prompt's first token, so it has no log-probability.
            first = self._prepared.prompts[asked].ids[:1] if echoes else []
            tokens = [*first, *(one.token_id for one in scored)]
            content["logprobs"] = {
                "tokens": [*map(self._speller.text, tokens)],
                "token_logprobs": [None] * len(first) + [one.logprob for one in scored],
                "top_logprobs": [None] * len(first) + [self._top(one) for one in scored],
                "text_offset": [self._advance(index, token) for token in tokens],
            }
        return content

    def _prompt_text(self, index: int) -> str:
        prompt = self._body.prompt[index]
        decode = self._prepared.vocabulary.decoder
        return prompt if isinstance(prompt, str) else decode((), verbatim=True)(prompt)

    def _top(self, chosen: Logprob) -> dict[str, float]:
        top = chosen.top | {chosen.token_id: chosen.logprob}
        return {self._speller.text(token): logprob for token, logprob in top.items()}

    def _advance(self, index: int, token: int) -> int:
        """Return a token's offset in the text, and count its characters."""
        offset = self._offsets[index]
        data = self._prepared.vocabulary.bytes_of(token)
        self._offsets[index] += sum(byte & 0xC0 != 0x80 for byte in data)  # UTF-8's leading bytes
        return offset


async def _complete(http: Request) -> Generation:
    body = await CompletionBody.read(http)
    return Generation(body.request(), partial(_TextReply, body), body.stream)


ROUTES = [Route("/v1/completions", _complete, methods=["POST"])]
