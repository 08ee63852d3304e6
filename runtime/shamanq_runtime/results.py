"""The results of generation."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

FinishReason = Literal["stop", "length", "tool_calls"]


@dataclass(frozen=True, slots=True, kw_only=True)
class ToolCall:
    id: str
    name: str
    arguments: dict[str, Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class ToolCallDelta:
    """More of a call's arguments, as JSON text. They stay incomplete if the call breaks off."""

    id: str
    name: str
    arguments: str


@dataclass(frozen=True, slots=True, kw_only=True)
class Logprob:
    """A token's log-probability under the model's raw logits, before any sampling option."""

    token_id: int
    logprob: float
    top: dict[int, float]  # the likeliest tokens at this place, in falling order


@dataclass(frozen=True, slots=True, kw_only=True)
class Piece:
    """One new token, and the text that became final with it, which may be empty."""

    text: str
    token_id: int
    finish_reason: FinishReason | None  # set on the last piece
    prompt_tokens: int
    tokens_per_s: float  # since the first token; 0 until the second
    reasoning_content: str = ""
    tool_calls: tuple[ToolCall, ...] = ()  # those that this token completed
    tool_call_deltas: tuple[ToolCallDelta, ...] = ()
    cached_tokens: int = 0  # tokens of the prompt that came from the prefix cache
    stop_text: str | None = None  # the one of `stop` that ended the reply
    logprob: Logprob | None = None
    prompt_logprobs: tuple[Logprob, ...] = ()  # on the first piece; from the second token on


@dataclass(frozen=True, slots=True, kw_only=True)
class Completion:
    text: str
    token_ids: list[int]  # the new ones, with the end token if one came
    finish_reason: FinishReason
    prompt_tokens: int
    tokens_per_s: float
    reasoning_content: str = ""
    tool_calls: list[ToolCall] = field(default_factory=list)
    cached_tokens: int = 0
    logprobs: list[Logprob] = field(default_factory=list)
    prompt_logprobs: list[Logprob] = field(default_factory=list)


@dataclass(frozen=True, slots=True, kw_only=True)
class Embeddings:
    vectors: NDArray[np.float32]  # a row for each text
    prompt_tokens: int


def gather(stream: Iterable[Piece]) -> Completion:
    """Join the pieces of a stream into one completion."""
    pieces = list(stream)
    return Completion(
        text="".join(piece.text for piece in pieces),
        token_ids=[piece.token_id for piece in pieces],
        finish_reason=pieces[-1].finish_reason or "length",
        prompt_tokens=pieces[-1].prompt_tokens,
        tokens_per_s=pieces[-1].tokens_per_s,
        reasoning_content="".join(piece.reasoning_content for piece in pieces),
        tool_calls=[call for piece in pieces for call in piece.tool_calls],
        cached_tokens=pieces[-1].cached_tokens,
        logprobs=[piece.logprob for piece in pieces if piece.logprob],
        prompt_logprobs=list(pieces[0].prompt_logprobs),
    )
