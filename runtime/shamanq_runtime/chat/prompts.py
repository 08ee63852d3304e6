"""From messages to the tokens of a prompt that fits the context."""

import logging
from bisect import bisect_left
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING

from ..options import Messages, Options, RequestError
from ..vocabulary import Vocabulary
from .reader import REASONING, open_reasoning
from .tool_forms import form_of
from .tools import ToolUse, as_plain_turns, tool_use, with_parsed_calls

if TYPE_CHECKING:
    from .template import ChatTemplate

_GOES_ON_HERE = "\U000f0000goes-on-here"
_TURN_CHARACTERS = 16  # about what a template adds to a message


@dataclass(frozen=True, slots=True)
class ChatPrompt:
    ids: list[int]
    use: ToolUse | None
    reasoning_closer: str | None  # if the reply begins inside its reasoning


class Prompter:
    def __init__(self, source: str | None, vocabulary: Vocabulary) -> None:
        self._source, self._vocabulary = source, vocabulary
        self._form = form_of(source or "")
        self.can_think = "enable_thinking" in (source or "")

    @cached_property
    def _template(self) -> "ChatTemplate":
        from .template import ChatTemplate

        return ChatTemplate(self._source or "", self._vocabulary.special)

    def prompt(self, messages: Messages, options: Options, room: int) -> ChatPrompt:
        messages, use = _checked(messages), tool_use(options, self._form)
        if not self._form:
            messages = as_plain_turns(messages, use)
        is_constrained = options.get("json_schema") is not None or bool(use and use.is_forced)
        thinking, goes_on = options.get("thinking"), bool(options.get("continue_final_message"))
        if is_constrained and goes_on:
            raise RequestError("continue_final_message cannot go with a schema or a forced call.")
        if is_constrained and thinking is None and self.can_think:
            thinking = False

        def encoded(kept: Messages) -> ChatPrompt:
            text = self._render(kept, thinking, use, goes_on=goes_on)
            if is_constrained and thinking and self.can_think and not open_reasoning(text):
                # The constraint begins where the reasoning ends, so there must be some.
                text += next((f"{o}\n" for o in REASONING if o in (self._source or "")), "")
            # A template writes its own start token.
            ids = self._vocabulary.encode(text, add_special=self._source is None)
            return ChatPrompt(ids, use, open_reasoning(text))

        return _fitted(messages, encoded, room)

    def _render(
        self, messages: Messages, thinking: bool | None, use: ToolUse | None, *, goes_on: bool
    ) -> str:
        if self._source is None:
            return _as_plain_text(messages)
        tools = use.offered if use and self._form else None
        if not goes_on:
            return self._template.render(messages, thinking, tools)
        final = {**messages[-1], "content": messages[-1]["content"] + _GOES_ON_HERE}
        text = self._template.render([*messages[:-1], final], thinking, tools, opens_reply=False)
        if _GOES_ON_HERE not in text:
            raise RequestError("The chat template leaves out the message that is to be continued.")
        return text[: text.rindex(_GOES_ON_HERE)]


def _checked(messages: Messages) -> Messages:
    parsed = [with_parsed_calls(m) if isinstance(m, Mapping) else {} for m in messages]
    if not parsed or not all(
        isinstance(m.get(k), str) for m in parsed for k in ("role", "content")
    ):
        raise RequestError("Give at least one message, each with a role and a content as text.")
    return parsed


def _as_plain_text(messages: Messages) -> str:
    """For a base model: each turn starts a line, and the replies run on from it."""
    parts = [("" if m["role"] == "assistant" else "\n") + m["content"] for m in messages]
    return "".join(parts).removeprefix("\n")


def _fitted(messages: Messages, encoded: Callable[[Messages], ChatPrompt], room: int) -> ChatPrompt:
    """Drop the oldest turns, but never the system's or the last, until the prompt has room."""
    whole = encoded(messages)
    system = list(messages[:1]) if messages[0]["role"] == "system" else []
    starts = [len(system), *[i for i, m in enumerate(messages) if m["role"] == "user"][1:]]
    if len(whole.ids) <= room or len(starts) == 1:
        return whole
    characters = [0, *accumulate(len(m["content"]) + _TURN_CHARACTERS for m in messages)]
    dropped = [characters[start] for start in starts]
    over, excess = 0, len(whole.ids) - room
    fits, best = len(starts) - 1, encoded([*system, *messages[starts[-1] :]])
    while fits - over > 1 and len(best.ids) < room:
        # Tokens go nearly with characters, so few guesses are needed.
        share = excess / (excess + room - len(best.ids))
        guess = bisect_left(dropped, dropped[over] + share * (dropped[fits] - dropped[over]))
        guess = min(max(guess, over + 1), fits - 1)
        tried = encoded([*system, *messages[starts[guess] :]])
        if len(tried.ids) > room:
            over, excess = guess, len(tried.ids) - room
        else:
            fits, best = guess, tried
    logging.getLogger("shamanq").warning(
        "The chat outgrew the context: its %d oldest messages were dropped.",
        starts[fits] - len(system),
    )
    return best
