"""The bodies of the OpenAI requests. What would change the answer and we lack is refused."""

import json
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..model import Messages, Options

_HARMLESS = {"model", "user", "metadata", "store", "service_tier", "safety_identifier"}
_HARMLESS |= {"prompt_cache_key", "prompt_cache_retention", "parallel_tool_calls"}
# Parameters that we lack, and the values at which they ask for nothing.
_NEUTRAL: dict[str, tuple[object, ...]] = {
    "n": (1,),
    "best_of": (1,),
    "echo": (False,),
    "suffix": ("",),
    "logprobs": (False,),
    "top_logprobs": (0,),
    "logit_bias": ({},),
    "presence_penalty": (0, 0.0),
    "frequency_penalty": (0, 0.0),
    "tools": ([],),
    "tool_choice": ("none", "auto"),
    "response_format": ({"type": "text"},),
    "modalities": (["text"],),
}
_COMPLETION_TOKENS = 16  # OpenAI's default on this route


class ApiError(Exception):
    def __init__(
        self, status: int, message: str, code: str | None = None, param: str | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        kind = {429: "rate_limit_error", 500: "server_error"}.get(status, "invalid_request_error")
        self.body = {"error": {"message": message, "type": kind, "param": param, "code": code}}


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _StreamOptions(_Strict):
    include_usage: bool = False
    include_obfuscation: bool = False


class _TextPart(_Strict):
    type: Literal["text"]
    text: str


class _Message(_Strict):
    role: Literal["system", "developer", "user", "assistant"]
    content: str | list[_TextPart]
    name: str | None = None

    def plain(self) -> dict[str, str]:
        parts = [self.content] if isinstance(self.content, str) else [p.text for p in self.content]
        return {
            "role": "system" if self.role == "developer" else self.role,
            "content": "".join(parts),
        }


class _TemplateOptions(_Strict):
    enable_thinking: bool | None = None


_Stop = Annotated[str, Field(max_length=1024)]


class Body(_Strict):
    max_tokens: int | None = Field(None, ge=1)
    temperature: float | None = Field(None, ge=0, le=2)
    top_p: float | None = Field(None, ge=0, le=1)
    top_k: int | None = Field(None, ge=0)
    min_p: float | None = Field(None, ge=0, le=1)
    repetition_penalty: float | None = Field(None, ge=0.01, le=100)
    seed: int | None = None
    stop: _Stop | Annotated[list[_Stop], Field(max_length=16)] | None = None
    stream: bool = False
    stream_options: _StreamOptions = _StreamOptions()

    def options(self) -> Options:
        return Options(
            max_tokens=self.max_tokens,
            temperature=self.temperature,
            top_p=self.top_p,
            top_k=self.top_k,
            min_p=self.min_p,
            repetition_penalty=self.repetition_penalty,
            seed=self.seed,
            stop=self.stop,
        )


class CompletionBody(Body):
    prompt: str | Annotated[list[str], Field(min_length=1, max_length=1)]
    max_tokens: int | None = Field(_COMPLETION_TOKENS, ge=1)

    def given(self) -> str:
        return "".join(self.prompt)


class ChatBody(Body):
    messages: list[_Message] = Field(min_length=1, max_length=4096)
    max_completion_tokens: int | None = Field(None, ge=1)
    chat_template_kwargs: _TemplateOptions = _TemplateOptions()

    def given(self) -> Messages:
        return [message.plain() for message in self.messages]

    def options(self) -> Options:
        return {
            **super().options(),
            "max_tokens": self.max_completion_tokens or self.max_tokens,
            "thinking": self.chat_template_kwargs.enable_thinking,
        }


_Kind = TypeVar("_Kind", bound=Body)


def parse(kind: type[_Kind], data: bytes) -> _Kind:
    try:
        raw = json.loads(data, object_hook=_without_nulls)
    except (ValueError, RecursionError):
        raw = None
    if not isinstance(raw, dict):
        raise ApiError(400, "The body is not a JSON object.")
    asked = {k: v for k, v in raw.items() if k not in _HARMLESS and not _is_neutral(k, v)}
    try:
        return kind.model_validate(asked)
    except ValidationError as error:
        problem = max(error.errors(), key=lambda problem: len(problem["loc"]))
        name = str(problem["loc"][0]) if problem["loc"] else "body"
        if problem["type"] == "extra_forbidden" and len(problem["loc"]) == 1:
            raise ApiError(
                400, f"The parameter {name!r} is not supported.", "unsupported_parameter", name
            ) from None
        place = ".".join(str(part) for part in problem["loc"] if "[" not in str(part))
        raise ApiError(400, f"Invalid {place}: {problem['msg']}.", "invalid_value", name) from None


def _without_nulls(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _is_neutral(name: str, value: object) -> bool:
    return any(
        type(value) is type(neutral) and value == neutral for neutral in _NEUTRAL.get(name, ())
    )
