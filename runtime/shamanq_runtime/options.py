"""What a caller can ask of one reply."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from shamanq_formats import ShamanQError

Json = Mapping[str, Any]
Messages = Sequence[Json]

MOST_LOGPROBS = 100


class RequestError(ShamanQError):
    """A prompt or an option that cannot be served."""


class ContextError(RequestError):
    """A prompt that is longer than the context."""


class Options(TypedDict, total=False):
    """None, like an option left out, takes the model's default."""

    max_tokens: int | None  # by default, until the model stops or the context is full
    temperature: float | None
    top_k: int | None
    top_p: float | None
    min_p: float | None
    repetition_penalty: float | None
    repetition_window: int | None  # how many tokens that penalty looks back over; by default, all
    presence_penalty: float | None
    frequency_penalty: float | None
    logit_bias: Mapping[int, float] | None
    seed: int | None
    stop: str | Sequence[str] | None
    json_schema: Json | None
    logprobs: int | None  # how many of the likeliest tokens to give beside each chosen one
    prompt_logprobs: bool | None
    prompt_lookup: bool | None  # False drafts no tokens; the reply is the same either way
    # For messages alone:
    thinking: bool | None  # for chat templates that have the switch
    reasoning_effort: str | None  # for those that read one
    reasoning_budget: int | None  # tokens, after which the reasoning is closed
    chat_template_kwargs: Json | None  # further variables of the template
    tools: Sequence[Json] | None  # as OpenAI's API describes them
    tool_choice: str | Json | None
    parallel_tool_calls: bool | None
    continue_final_message: bool | None


def check(options: Options) -> None:
    """Check the options that the sampler and the prompter do not check themselves."""
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(f"unknown option {min(unknown)!r}")
    if (wanted := options.get("max_tokens")) is not None and wanted < 1:
        raise RequestError("max_tokens must be at least 1.")
    for name in "repetition_window", "reasoning_budget":
        if (options.get(name) or 0) < 0:  # type: ignore[operator]
            raise RequestError(f"{name} must be at least 0.")
    if not 0 <= (options.get("logprobs") or 0) <= MOST_LOGPROBS:
        raise RequestError(f"logprobs must be from 0 to {MOST_LOGPROBS}.")
