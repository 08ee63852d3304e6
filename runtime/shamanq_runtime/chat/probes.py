"""Render probe conversations, to see what a chat template accepts and what it writes.

Each text in a probe is a word that no template holds, so it can be found in the rendering.
"""

import hashlib
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from ..options import Json, Messages, RequestError
from . import markup
from .literals import as_json

if TYPE_CHECKING:
    from .template import ChatTemplate

QUESTION = "probequestion"
ANSWER = "probeanswer"
THOUGHT = "probethought"
TOOL_NAMES = ("probetoolone", "probetooltwo")
CALL_IDS = ("probeid1x", "probeid2x")
KEYS = ("probekeyone", "probekeytwo")
NUMBER_KEY = "probekeynumber"
VALUES = ("probevalueone", "probevaluetwo")
RESULTS = ("proberesultone", "proberesulttwo")

_SLOW_SECONDS = 2.0  # a template that takes so long for a probe gets no more of them
_ID_LENGTH = 9

_PROPERTIES = {key: {"type": "string", "description": "A text"} for key in KEYS}
_PROPERTIES[NUMBER_KEY] = {"type": "integer", "description": "A number"}
_PARAMETERS = {"type": "object", "properties": _PROPERTIES, "required": []}
TOOLS = [
    {
        "type": "function",
        "function": {"name": name, "description": "A tool", "parameters": _PARAMETERS},
    }
    for name in TOOL_NAMES
]
ASKING = {"role": "user", "content": QUESTION}


def call(index: int = 0, arguments: Json | None = None) -> Json:
    usual = {KEYS[0]: VALUES[index]}
    function = {"name": TOOL_NAMES[index], "arguments": usual if arguments is None else arguments}
    return {"id": CALL_IDS[index], "type": "function", "function": function}


def reply(content: str = "", calls: Sequence[Json] = (), reasoning: str = "") -> Json:
    fields = {"tool_calls": list(calls), "reasoning_content": reasoning}
    return {"role": "assistant", "content": content} | {k: v for k, v in fields.items() if v}


def result(index: int = 0) -> Json:
    about = {"tool_call_id": CALL_IDS[index], "name": TOOL_NAMES[index]}
    return {"role": "tool", "content": RESULTS[index], **about}


@dataclass(frozen=True, slots=True, kw_only=True)
class Shape:
    """How a template wants the fields of a message."""

    content_as_parts: bool = False
    reasoning_as_part: bool = False
    needs_reasoning: bool = False  # in every reply, if only as an empty text
    arguments_as_text: bool = False
    empty_content_as_none: bool = False  # beside calls
    short_ids: bool = False

    def applied(self, message: Json) -> Json:
        shaped = dict(message)
        thought = message.get("reasoning_content") or message.get("thinking")
        thought = thought or message.get("reasoning")
        parts = [{"type": "text", "text": message["content"]}]
        if thought and self.reasoning_as_part:
            shaped["content"] = [{"type": "thinking", "thinking": thought}, *parts]
        elif self.content_as_parts:
            shaped["content"] = parts
        if thought:
            shaped |= dict.fromkeys(("reasoning_content", "thinking", "reasoning"), thought)
        elif self.needs_reasoning and message["role"] == "assistant":
            shaped["reasoning_content"] = ""
        if calls := message.get("tool_calls"):
            shaped["tool_calls"] = [*map(self._call, calls)]
            if self.empty_content_as_none and not message["content"]:
                shaped["content"] = None
        if self.short_ids and message["role"] == "tool":
            shaped["tool_call_id"] = _short_id(message.get("tool_call_id"))
        return shaped

    def _call(self, call: Json) -> Json:
        shaped = dict(call)
        function = call["function"]
        if self.arguments_as_text:
            shaped["function"] = {**function, "arguments": as_json(function["arguments"])}
        if self.short_ids:
            shaped["id"] = _short_id(call.get("id"))
        return shaped


class Prober:
    """Finds the template's `shape` when it is made, and renders all probes in that shape."""

    def __init__(self, template: "ChatTemplate") -> None:
        self.template = template
        self.switches: Json = {}  # for every probe that names none
        self.shape = Shape()
        self._is_slow = False
        self._needs_tools = False
        self._find_shape()

    def render(
        self,
        messages: Messages,
        switches: Json | None = None,
        *,
        with_tools: bool = False,
        opens_reply: bool = True,
    ) -> str | None:
        """Return None if the template refuses."""
        if self._is_slow:
            return None
        started = time.monotonic()
        try:
            return self.template.render(
                [*map(self.shape.applied, messages)],
                self.switches if switches is None else switches,
                TOOLS if with_tools or self._needs_tools else None,
                opens_reply=opens_reply,
            )
        except RequestError:
            return None
        finally:
            self._is_slow = time.monotonic() - started > _SLOW_SECONDS

    def shows(
        self, messages: Messages, words: Collection[str], *, with_tools: bool = False
    ) -> bool:
        text = self.render(messages, with_tools=with_tools) or ""
        return all(word in text for word in words)

    def written(self, message: Json) -> str | None:
        """Return what a model would have written for a reply, after its prompt."""
        with_tools = "tool_calls" in message
        prompt = self.render([ASKING], with_tools=with_tools)
        whole = self.render([ASKING, message], with_tools=with_tools, opens_reply=False)
        if prompt is None or whole is None:
            return None
        after_question = whole.rpartition(QUESTION)[2]
        asking = prompt.rpartition(QUESTION)[2]
        shared, written = markup.split_shared_start(after_question, asking)
        # A prompt may hold a turn of its own before it opens the reply.
        last_unit = "".join(markup.units(asking)[-1:])
        return written if shared.endswith(last_unit) else written.removeprefix(last_unit)

    def try_shape(self, **changes: bool) -> None:
        self.shape = replace(self.shape, **changes)

    def _find_shape(self) -> None:
        if self.render([ASKING]) is None:
            self._needs_tools = self.shows([ASKING], [QUESTION], with_tools=True)
        if not self.shows([ASKING], [QUESTION]):
            self.try_shape(content_as_parts=True)
            self.try_shape(content_as_parts=self.shows([ASKING], [QUESTION]))

        answered = [ASKING, reply(ANSWER), ASKING]
        if self.render(answered) is None:
            self.try_shape(needs_reasoning=True)
            self.try_shape(needs_reasoning=self.render(answered) is not None)

        usual = self.shape
        calling = [ASKING, reply(calls=[call()])]
        for as_text, as_none in (False, False), (False, True), (True, False), (True, True):
            self.try_shape(arguments_as_text=as_text, empty_content_as_none=as_none)
            if self.shows(calling, [VALUES[0]], with_tools=True):
                with_long_id = [ASKING, reply(calls=[{**call(), "id": "call_of_another_server"}])]
                self.try_shape(short_ids=self.render(with_long_id, with_tools=True) is None)
                return
        self.shape = usual


def _short_id(call_id: Any) -> str:
    text = str(call_id)
    if len(text) == _ID_LENGTH and text.isalnum():
        return text
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:_ID_LENGTH]
