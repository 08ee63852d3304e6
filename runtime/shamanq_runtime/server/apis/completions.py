"""OpenAI's /v1/completions."""

from collections.abc import Sequence
from functools import partial
from typing import Annotated

from pydantic import BeforeValidator, Field
from starlette.requests import Request
from starlette.routing import Route

from ...generator import Request as Asked
from ...infill import Infill
from ...options import MOST_LOGPROBS, Options
from ...results import Logprob, Piece
from ..bodies import Json, listed, unless
from ..errors import ApiError
from ..reply import Generation
from ..request import MOST_CHOICES, GenerationRequest
from ..text_offsets import TextOffsets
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
    suffix: str | None = None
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
            prompts=[*map(self._with_suffix, self.prompt)],
            options=options,
            n=self.n,
            fallbacks=Options(max_tokens=None if has_limit else _USUAL_TOKENS),
        )

    def _with_suffix(self, prompt: str | list[int]) -> Asked:
        if not self.suffix:
            return prompt
        if self.echo or not isinstance(prompt, str):
            raise ApiError(400, "suffix needs a prompt as text, and no echo.", param="suffix")
        return Infill(prompt, self.suffix)


class _TextReply(ChoicesReply):
    id_prefix = "cmpl"
    kind = "text_completion"
    chunk_kind = "text_completion"
    no_news = {"text": ""}

    def __init__(self, body: CompletionBody, usage: Usage) -> None:
        super().__init__(body, usage)
        self._body = body
        self._offsets: dict[int, TextOffsets] = {}  # by choice, as is the next
        self._unplaced: dict[int, list[Logprob]] = {}  # of tokens whose text is still held back

    def _content(
        self, index: int, pieces: Sequence[Piece], *, is_first: bool, is_chunk: bool
    ) -> Json:
        asked = index // self._body.n
        echoes = self._body.echo and is_first
        echoed = self._prompt_text(asked) if echoes else ""
        content: Json = {"logprobs": None}
        written = pieces
        if self._body.max_tokens == 0:  # the token that was sampled was not asked for
            self._usage.by_choice[index] = 0
            content["finish_reason"] = "length"
            written = []
        content["text"] = echoed + "".join(piece.text for piece in written)
        if self._body.logprobs is None:
            return content

        vocabulary = self.prepared.vocabulary
        if is_first:
            self._offsets[index] = TextOffsets(vocabulary, start=len(echoed))
            self._unplaced[index] = []
        prompt_ids = self.prepared.prompts[asked].ids if echoes else []
        in_prompt = TextOffsets(vocabulary)
        in_prompt.add_text(echoed)
        placed, offsets = self._place(index, written)
        scored = [*pieces[0].prompt_logprobs, *placed]
        # Nothing comes before the prompt's first token, so it has no log-probability.
        first = prompt_ids[:1]
        content["logprobs"] = {
            "tokens": [*map(self._speller.text, [*first, *(one.token_id for one in scored)])],
            "token_logprobs": [None] * len(first) + [one.logprob for one in scored],
            "top_logprobs": [None] * len(first) + [self._top(one) for one in scored],
            "text_offset": in_prompt.place(prompt_ids, is_final=True) + offsets,
        }
        return content

    def _place(self, index: int, pieces: Sequence[Piece]) -> tuple[list[Logprob], list[int]]:
        """Return the new tokens whose text has been sent, and their offsets."""
        waiting = self._unplaced[index] + [piece.logprob for piece in pieces if piece.logprob]
        self._offsets[index].add_text("".join(piece.text for piece in pieces))
        is_final = any(piece.finish_reason for piece in pieces)
        offsets = self._offsets[index].place([one.token_id for one in waiting], is_final=is_final)
        self._unplaced[index] = waiting[len(offsets) :]
        return waiting[: len(offsets)], offsets

    def _prompt_text(self, index: int) -> str:
        prompt = self._body.prompt[index]
        decode = self.prepared.vocabulary.decoder
        return prompt if isinstance(prompt, str) else decode((), verbatim=True)(prompt)

    def _top(self, chosen: Logprob) -> dict[str, float]:
        top = chosen.top | {chosen.token_id: chosen.logprob}
        return {self._speller.text(token): logprob for token, logprob in top.items()}


async def _complete(http: Request) -> Generation:
    body = await CompletionBody.read(http)
    return Generation(body.request(), partial(_TextReply, body), body.stream)


ROUTES = [Route("/v1/completions", _complete, methods=["POST"])]
