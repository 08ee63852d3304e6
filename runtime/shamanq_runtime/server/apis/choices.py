"""What OpenAI's chat and text completions share: replies made of choices, and most parameters."""

import itertools
import time
import uuid
from collections.abc import Iterator, Sequence
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from ...options import Options
from ...results import Piece
from ..bodies import Json, Parameters, SamplingParameters, Stops, TokenLimit
from ..errors import ApiError
from ..reply import Reply, server_event
from ..request import MOST_CHOICES
from ..usage import Usage
from .openai import ANY_OBJECT, HARMLESS, error_body

_DONE = "data: [DONE]\n\n"
_TokenId = Annotated[str, Field(pattern=r"^[0-9]{1,9}$")]


class _StreamOptions(Parameters):
    harmless = {"include_obfuscation", "continuous_usage_stats"}
    include_usage: bool = False


class _NamedSchema(Parameters):
    harmless = {"name", "description", "strict"}  # a schema is always enforced
    content: Json = Field(alias="schema")


class _ResponseFormat(Parameters):
    type: Literal["text", "json_object", "json_schema"] = "text"
    json_schema: _NamedSchema | None = None

    @model_validator(mode="after")
    def _has_its_schema(self) -> Self:
        if (self.type == "json_schema") != (self.json_schema is not None):
            raise ValueError("json_schema goes with the type json_schema, and with no other")
        return self

    def schema_to_follow(self) -> Json | None:
        if self.json_schema:
            return self.json_schema.content
        return ANY_OBJECT if self.type == "json_object" else None


class ChoicesBody(SamplingParameters):
    harmless = HARMLESS | {"prediction", "keep_alive", "cache_prompt", "id_slot"}
    harmless |= {"timings_per_token", "return_progress"}
    lacking = {
        **SamplingParameters.lacking,
        "best_of": (1,),
        "echo": (False,),
        "suffix": ("",),
        "top_logprobs": (0,),
        "tools": ([],),
        "tool_choice": ("none", "auto"),
        "parallel_tool_calls": (False, True),
        "modalities": (["text"],),
        "verbosity": ("medium",),
    }

    model: str | None = None
    max_tokens: TokenLimit = None
    n_predict: TokenLimit = None
    n: int = Field(1, ge=1, le=MOST_CHOICES)
    logit_bias: dict[_TokenId, Annotated[float, Field(ge=-100, le=100)]] = {}
    stop: Stops | None = None
    response_format: _ResponseFormat = _ResponseFormat()
    stream: bool = False
    stream_options: _StreamOptions = _StreamOptions()

    def options(self) -> Options:
        return self.sampling() | Options(
            max_tokens=self.max_tokens or self.n_predict,
            logit_bias={int(token): bias for token, bias in self.logit_bias.items()},
            stop=self.stop,
            json_schema=self.response_format.schema_to_follow(),
        )


class ChoicesReply(Reply):
    """A chunk holds one piece of one choice, and a whole reply all of them."""

    id_prefix = kind = chunk_kind = ""

    no_news: ClassVar[Json]  # the content of a chunk that adds nothing

    def __init__(self, body: ChoicesBody, usage: Usage) -> None:
        super().__init__(usage)
        self._common: Json = {
            "id": f"{self.id_prefix}-{uuid.uuid4().hex}",
            "created": int(time.time()),
            "model": usage.model,
        }
        self._reports_usage = body.stream_options.include_usage
        self._begun: set[int] = set()
        self._finished: set[int] = set()

    def whole(self, choices: Sequence[Sequence[Piece]]) -> Json:
        contents = [self._choice(i, pieces, is_chunk=False) for i, pieces in enumerate(choices)]
        return {**self._common, "object": self.kind, "choices": contents, "usage": self._counts()}

    def step(self, choice: int, piece: Piece) -> Iterator[str]:
        news = piece.text, piece.reasoning_content, piece.tool_calls, piece.logprob
        if choice not in self._begun or piece.finish_reason or any(news):
            yield self._chunk(choices=[self._choice(choice, [piece], is_chunk=True)])

    def keep_alive(self) -> str:
        unfinished = next(index for index in itertools.count() if index not in self._finished)
        choice = {"index": unfinished, "finish_reason": None, "logprobs": None, **self.no_news}
        return self._chunk(choices=[choice])

    def closing(self) -> Iterator[str]:
        if self._reports_usage:
            yield self._chunk(choices=[], usage=self._counts())
        yield _DONE

    def failure(self, error: ApiError) -> Iterator[str]:
        yield server_event(error_body(error)) + _DONE

    def _chunk(self, **fields: object) -> str:
        return server_event({**self._common, "object": self.chunk_kind, **fields})

    def _choice(self, index: int, pieces: Sequence[Piece], *, is_chunk: bool) -> Json:
        content = self._content(index, pieces, is_first=index not in self._begun, is_chunk=is_chunk)
        self._begun.add(index)
        if pieces[-1].finish_reason:
            self._finished.add(index)
        if self.prepared.dropped_messages:
            self._common["dropped_messages"] = self.prepared.dropped_messages
        return {"index": index, "finish_reason": pieces[-1].finish_reason, **content}

    def _content(
        self, index: int, pieces: Sequence[Piece], *, is_first: bool, is_chunk: bool
    ) -> Json:
        raise NotImplementedError

    def _counts(self) -> Json:
        usage = self._usage
        return {
            "prompt_tokens": usage.prompt_tokens,
            "completion_tokens": usage.output_tokens,
            "total_tokens": usage.prompt_tokens + usage.output_tokens,
            "prompt_tokens_details": {"cached_tokens": usage.cached_tokens},
            "completion_tokens_details": {"reasoning_tokens": usage.reasoning_tokens},
        }
