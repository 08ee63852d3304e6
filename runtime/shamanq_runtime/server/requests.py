"""The bodies of the OpenAI requests. What would change the answer and we lack is refused."""

import json
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from ..model import Prompt
from ..options import MOST_LOGPROBS, Messages, Options

MOST_CHOICES = 256  # of one request: its prompts times n

_HARMLESS = {"model", "user", "metadata", "store", "service_tier", "safety_identifier"}
_HARMLESS |= {"prompt_cache_key", "prompt_cache_retention", "prompt_cache_options"}
# Parameters that a route lacks, and the values at which they ask for nothing.
_NEUTRAL: dict[str, tuple[object, ...]] = {
    "best_of": (1,),
    "echo": (False,),
    "suffix": ("",),
    "top_logprobs": (0,),
    "tools": ([],),
    "tool_choice": ("none", "auto"),
    "parallel_tool_calls": (False, True),
    "modalities": (["text"],),
}
_COMPLETION_TOKENS = 16  # OpenAI's default on this route


class ApiError(Exception):
    def __init__(
        self, status: int, message: str, code: str | None = None, param: str | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        kind = {429: "rate_limit_error"}.get(status, "invalid_request_error")
        kind = "server_error" if status >= 500 else kind
        self.body = {"error": {"message": message, "type": kind, "param": param, "code": code}}


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        """Here, and not in the whole body: a null inside a schema has a meaning."""
        if not isinstance(given, dict):
            return given
        return {key: value for key, value in given.items() if value is not None}


class _StreamOptions(_Strict):
    include_usage: bool = False
    include_obfuscation: bool = False


class _TextPart(_Strict):
    type: Literal["text"]
    text: str


def _as_parts(content: Any) -> Any:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


class _Message(_Strict):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Annotated[list[_TextPart], BeforeValidator(_as_parts)] | None = None
    name: str | None = None
    reasoning_content: str | None = None
    tool_calls: list[dict[str, Any]] = Field([])
    tool_call_id: str | None = None
    # Clients send these back as they got them, or as they parsed them.
    annotations: list[Any] = Field([], exclude=True)
    parsed: Any = Field(None, exclude=True)

    def plain(self) -> dict[str, Any]:
        message = self.model_dump(exclude_none=True)
        if self.content is not None or self.role == "assistant":
            message["content"] = "".join(part.text for part in self.content or ())
        return message | {"role": "system" if self.role == "developer" else self.role}


class _TemplateOptions(_Strict):
    enable_thinking: bool | None = None


class _NamedSchema(_Strict):
    name: str = ""
    description: str = ""
    strict: bool = True  # a schema is always enforced
    content: dict[str, Any] = Field(alias="schema")


class _ResponseFormat(_Strict):
    type: Literal["text", "json_object", "json_schema"] = "text"
    json_schema: _NamedSchema | None = None

    @model_validator(mode="after")
    def _has_its_schema(self) -> "_ResponseFormat":
        if (self.type == "json_schema") != (self.json_schema is not None):
            raise ValueError("json_schema goes with the type json_schema, and with no other")
        return self

    def schema_to_follow(self) -> dict[str, Any] | None:
        if self.json_schema:
            return self.json_schema.content
        return {"type": "object"} if self.type == "json_object" else None


def _listed(given: Any) -> Any:
    """One text, or one list of token ids, stands for a list of one."""
    is_ids = isinstance(given, list) and given and isinstance(given[0], int)
    return [given] if isinstance(given, str) or is_ids else given


_Stop = Annotated[str, Field(max_length=1024)]
_TokenId = Annotated[str, Field(pattern=r"^[0-9]{1,9}$")]


class Body(_Strict):
    max_tokens: int | None = Field(None, ge=1)
    n: int = Field(1, ge=1, le=MOST_CHOICES)
    temperature: float | None = Field(None, ge=0, le=2)
    top_p: float | None = Field(None, ge=0, le=1)
    top_k: int | None = Field(None, ge=-1)
    min_p: float | None = Field(None, ge=0, le=1)
    repetition_penalty: float | None = Field(None, ge=0.01, le=100)
    presence_penalty: float | None = Field(None, ge=-2, le=2)
    frequency_penalty: float | None = Field(None, ge=-2, le=2)
    logit_bias: dict[_TokenId, Annotated[float, Field(ge=-100, le=100)]] = Field({})
    seed: int | None = None
    stop: Annotated[list[_Stop], Field(max_length=16), BeforeValidator(_listed)] = Field([])
    response_format: _ResponseFormat = _ResponseFormat()
    stream: bool = False
    stream_options: _StreamOptions = _StreamOptions()

    def options(self) -> Options:
        return Options(
            max_tokens=self.max_tokens,
            temperature=self.temperature,
            top_p=self.top_p,
            top_k=0 if self.top_k == -1 else self.top_k,
            min_p=self.min_p,
            repetition_penalty=self.repetition_penalty,
            presence_penalty=self.presence_penalty,
            frequency_penalty=self.frequency_penalty,
            logit_bias={int(token): bias for token, bias in self.logit_bias.items()},
            seed=self.seed,
            stop=self.stop,
            json_schema=self.response_format.schema_to_follow(),
        )


class CompletionBody(Body):
    prompt: Annotated[
        list[str | Annotated[list[int], Field(min_length=1)]],
        Field(min_length=1, max_length=MOST_CHOICES),
        BeforeValidator(_listed),
    ]
    max_tokens: int | None = Field(_COMPLETION_TOKENS, ge=0)
    echo: bool = False
    logprobs: Annotated[
        int | None,
        Field(ge=0, le=MOST_LOGPROBS),
        BeforeValidator(lambda n: None if n is False else n),
    ] = None

    def prompts(self) -> list[Prompt]:
        if self.max_tokens == 0 and not self.echo:
            raise ApiError(400, "max_tokens must be at least 1, without echo.", param="max_tokens")
        return list(self.prompt)

    def options(self) -> Options:
        return {
            **super().options(),
            "max_tokens": self.max_tokens or 1,
            "logprobs": self.logprobs,
            "prompt_logprobs": self.echo and self.logprobs is not None,
        }


class ChatBody(Body):
    messages: list[_Message] = Field(min_length=1, max_length=4096)
    max_completion_tokens: int | None = Field(None, ge=1)
    logprobs: bool = False
    top_logprobs: int = Field(0, ge=0, le=MOST_LOGPROBS)
    tools: list[dict[str, Any]] = Field([], max_length=256)
    tool_choice: Any = None
    parallel_tool_calls: bool | None = None
    reasoning_effort: Literal["none", "minimal", "low", "medium", "high", "xhigh"] | None = None
    chat_template_kwargs: _TemplateOptions = _TemplateOptions()
    continue_final_message: bool = False
    add_generation_prompt: bool | None = None

    def prompts(self) -> list[Messages]:
        if self.add_generation_prompt == self.continue_final_message:
            message = "add_generation_prompt must be the opposite of continue_final_message."
            raise ApiError(400, message, "invalid_value", "add_generation_prompt")
        return [[message.plain() for message in self.messages]]

    def options(self) -> Options:
        thinking = self.chat_template_kwargs.enable_thinking
        if thinking is None and self.reasoning_effort:
            thinking = self.reasoning_effort != "none"
        return {
            **super().options(),
            "max_tokens": self.max_completion_tokens or self.max_tokens,
            "logprobs": self.top_logprobs if self.logprobs or self.top_logprobs else None,
            "thinking": thinking,
            "reasoning_effort": self.reasoning_effort,
            "tools": self.tools,
            "tool_choice": self.tool_choice,
            "parallel_tool_calls": self.parallel_tool_calls,
            "continue_final_message": self.continue_final_message,
        }


_Kind = TypeVar("_Kind", bound=Body)


def parse(kind: type[_Kind], data: bytes) -> _Kind:
    try:
        raw = json.loads(data)
    except (ValueError, RecursionError):
        raw = None
    if not isinstance(raw, dict):
        raise ApiError(400, "The body is not a JSON object.")
    asked = {
        name: value
        for name, value in raw.items()
        if name in kind.model_fields or not (name in _HARMLESS or _is_neutral(name, value))
    }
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


def _is_neutral(name: str, value: object) -> bool:
    return any(
        type(value) is type(neutral) and value == neutral for neutral in _NEUTRAL.get(name, ())
    )
