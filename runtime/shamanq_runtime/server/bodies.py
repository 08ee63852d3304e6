"""Read a request's JSON. A parameter that we lack is refused by name, if it changes the answer."""

import asyncio
import json
import re
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    ValidationError,
    model_validator,
)
from starlette.requests import Request

from ..options import MOST_LOGPROBS, Options
from . import connections
from .errors import ApiError

MAX_BODY_BYTES = 4 << 20
MAX_BYTES_WITH_MEDIA = 32 << 20  # agents send every image of their history again

_BASE64_MEDIA = re.compile(rb'(?:;base64,|"data": ?")[\w+/=\\]+|"images": ?\[[\w+/=\\", ]+')

Json = dict[str, Any]
Lacking = Mapping[str, tuple[object, ...]]  # unsupported parameters, with their neutral values


class Part(BaseModel):
    """Clients send their history back with whatever they added, so unknown keys are ignored."""

    model_config = ConfigDict(extra="ignore", strict=True, allow_inf_nan=False)

    harmless: ClassVar[set[str]] = set()  # parameters that change no answer
    lacking: ClassVar[Lacking] = {}

    @model_validator(mode="before")
    @classmethod
    def _without_idle_keys(cls, sent: Any) -> Any:
        """Drop nulls and harmless keys from this object alone: a null in a schema has a meaning."""
        if not isinstance(sent, dict):
            return sent
        kept = {k: v for k, v in sent.items() if v is not None and k not in cls.harmless}
        for name in kept.keys() & cls.lacking.keys() - cls.model_fields.keys():
            if kept.pop(name) not in cls.lacking[name]:
                raise _LackingError(name)
        return kept


class _LackingError(ValueError):
    pass


class Parameters(Part):
    """An unknown key is refused, since it may be meant to change the answer."""

    model_config = ConfigDict(extra="forbid")

    @classmethod
    async def read(cls, request: Request) -> Self:
        return cls.parse(await _bytes_of(request))

    @classmethod
    def parse(cls, data: bytes) -> Self:
        try:
            raw = json.loads(data)
        except (ValueError, RecursionError):
            raw = None
        if not isinstance(raw, dict):
            raise ApiError(400, "The body is not a JSON object.")
        try:
            return cls.model_validate(raw)
        except ValidationError as error:
            raise _refusal(error) from None


async def _bytes_of(request: Request) -> bytes:
    body = bytearray()
    parts = request.stream()
    try:
        while part := await asyncio.wait_for(anext(parts, b""), connections.STALL_SECONDS):
            body += part
            if len(body) > MAX_BYTES_WITH_MEDIA:
                break
    except TimeoutError:
        raise ApiError(408, "The rest of the body did not come.", "request_timeout") from None
    if len(body) > MAX_BODY_BYTES:
        media_bytes = sum(media.end() - media.start() for media in _BASE64_MEDIA.finditer(body))
        if len(body) - media_bytes > MAX_BODY_BYTES or len(body) > MAX_BYTES_WITH_MEDIA:
            limits = f"{MAX_BODY_BYTES:,} bytes, or {MAX_BYTES_WITH_MEDIA:,} with its images"
            raise ApiError(413, f"The body is above {limits}.", "request_too_large")
    return bytes(body)


def _refusal(error: ValidationError) -> ApiError:
    problem = max(error.errors(), key=lambda problem: len(problem["loc"]))
    path = [str(step) for step in problem["loc"] if "[" not in str(step)]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, _LackingError):
        path.append(str(cause))
    place = ".".join(path) or "body"
    param = next(iter(path), None)
    if isinstance(cause, _LackingError) or problem["type"] == "extra_forbidden":
        message = f"The parameter {place!r} is not supported."
        return ApiError(400, message, "unsupported_parameter", param)
    instead = f", not {problem['input']!r:.60}" if problem["type"] == "literal_error" else ""
    return ApiError(400, f"Invalid {place}: {problem['msg']}{instead}.", "invalid_value", param)


def listed(value: Any) -> Any:
    """One text, or one list of token ids, stands for a list of one."""
    is_ids = isinstance(value, list) and value and isinstance(value[0], int)
    return [value] if isinstance(value, str) or is_ids else value


def by_type(tags: Mapping[str, str]) -> Discriminator:
    """Choose a union's member by an object's type. A type that is not named gets "other"."""

    def tag_of(sent: Any) -> str:
        kind = sent.get("type") if isinstance(sent, dict) else None
        return tags.get(str(kind), "other")

    return Discriminator(tag_of)


def without_hosted(*kinds: str) -> BeforeValidator:
    """Return a validator that leaves out the tools that the provider would run itself.

    Agents offer such tools in every request. A type counts if it begins with one of `kinds`.
    """

    def is_hosted(tool: Any) -> bool:
        return isinstance(tool, dict) and str(tool.get("type")).startswith(kinds)

    def kept(tools: Any) -> Any:
        return [tool for tool in tools if not is_hosted(tool)] if isinstance(tools, list) else tools

    return BeforeValidator(kept)


def unless(*idle: int) -> BeforeValidator:
    """Return a validator that turns these numbers into None."""
    return BeforeValidator(lambda n: None if type(n) is int and n in idle else n)


Stops = Annotated[
    list[Annotated[str, Field(max_length=1024)]], Field(max_length=256), BeforeValidator(listed)
]
TokenLimit = Annotated[int | None, Field(ge=1), unless(-1, -2)]  # below 0 is llama.cpp's "none"
TopLogprobs = Annotated[int, Field(ge=0, le=MOST_LOGPROBS)]
Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
MOST_MESSAGES = 4096
MOST_TOOLS = 256


class SamplingParameters(Parameters):
    """The sampling parameters of all APIs, with llama.cpp's and Ollama's names beside OpenAI's."""

    lacking = {
        **dict.fromkeys(("typical_p", "tfs_z"), (1,)),
        **dict.fromkeys(("mirostat", "dry_multiplier", "xtc_probability", "dynatemp_range"), (0,)),
    }

    temperature: float | None = Field(default=None, ge=0, le=2)
    top_p: float | None = Field(default=None, ge=0, le=1)
    top_k: int | None = Field(default=None, ge=-1)
    min_p: float | None = Field(default=None, ge=0, le=1)
    repetition_penalty: float | None = Field(default=None, ge=0.01, le=100)
    repeat_penalty: float | None = Field(default=None, ge=0.01, le=100)
    repeat_last_n: Annotated[int | None, Field(ge=0, lt=1 << 31), unless(-1)] = None
    presence_penalty: float | None = Field(default=None, ge=-2, le=2)
    frequency_penalty: float | None = Field(default=None, ge=-2, le=2)
    seed: Annotated[int | None, unless(-1, 0xFFFFFFFF)] = None  # llama.cpp's two ways to say "any"

    def sampling(self) -> Options:
        return Options(
            temperature=self.temperature,
            top_p=self.top_p,
            top_k=0 if self.top_k == -1 else self.top_k,
            min_p=self.min_p,
            repetition_penalty=self.repetition_penalty or self.repeat_penalty,
            repetition_window=self.repeat_last_n,
            presence_penalty=self.presence_penalty,
            frequency_penalty=self.frequency_penalty,
            seed=self.seed,
        )
