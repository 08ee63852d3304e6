"""Take a reply apart as it comes: its reasoning, its text and its tool calls."""

from dataclasses import dataclass, field
from typing import Any

from ..generation.text_stream import certain_length
from ..results import ToolCall, ToolCallDelta
from .call_stream import CallStream
from .tool_forms import Calls
from .tools import ToolUse

REASONING = {"<think>": "</think>", "[THINK]": "[/THINK]", "<|channel>thought": "<channel|>"}


@dataclass(slots=True)
class Parts:
    reasoning: str = ""
    text: str = ""
    calls: list[ToolCall] = field(default_factory=list)
    deltas: list[ToolCallDelta] = field(default_factory=list)


def open_reasoning(prompt: str) -> str | None:
    """What ends the reasoning that the prompt has begun, if it has."""
    return next((end for start, end in REASONING.items() if prompt.rstrip().endswith(start)), None)


class ReplyReader:
    """What looks like a call and cannot be read as one stays text."""

    def __init__(self, closer: str | None, use: ToolUse | None, *, may_reason: bool) -> None:
        self._closer, self._use = closer, use
        self._read = self._reasoning if closer else self._start if may_reason else self._answer
        self._held = ""
        self._skips_space = closer is not None  # what follows a marker only sets it apart
        self._has_text = False
        self._reasoned = ""
        self._begun: CallStream | None = None

    def push(self, text: str, *, last: bool) -> Parts:
        self._held += text
        parts, before = Parts(), None
        while self._read != before:
            before = self._read
            if self._skips_space:
                self._held = self._held.lstrip()
                self._skips_space = not self._held
            self._read(parts, last)
        return parts

    def _take(self, length: int) -> str:
        taken, self._held = self._held[:length], self._held[length:]
        return taken

    def _take_certain(self, markers: tuple[str, ...], last: bool) -> str:
        """The space before a possible marker waits with it."""
        certain = self._held[: certain_length(self._held, markers)]
        return self._take(len(self._held if last else certain.rstrip()))

    def _start(self, _parts: Parts, last: bool) -> None:
        text = self._held.lstrip()
        if opener := next(filter(text.startswith, REASONING), None):
            self._held, self._closer = text[len(opener) :], REASONING[opener]
            self._read, self._skips_space = self._reasoning, True
        elif last or not any(opener.startswith(text) for opener in REASONING):
            self._read = self._answer

    def _reasoning(self, parts: Parts, last: bool) -> None:
        assert self._closer
        before, found, after = self._held.partition(self._closer)
        if found:
            parts.reasoning += before.rstrip()
            self._held, self._read, self._skips_space = after, self._answer, True
        else:
            parts.reasoning += (text := self._take_certain((self._closer,), last))
            self._reasoned += text if self._use else ""
            if last:  # the model went on to its call, and forgot to close its reasoning
                rest = ReplyReader(None, self._use, may_reason=False)
                inside = rest.push(self._reasoned, last=True)
                parts.calls, parts.deltas = inside.calls, inside.deltas

    def _answer(self, parts: Parts, last: bool) -> None:
        form = self._use.form if self._use else None
        if form is None or (form.is_whole_reply and self._has_text):
            parts.text += self._take(len(self._held))
            return
        at = min((self._held.find(o) for o in form.openers if o in self._held), default=None)
        if at is None or (form.is_whole_reply and self._held[:at].strip()):
            parts.text += (text := self._take_certain(form.openers, last))
            self._has_text |= bool(text)
        else:
            parts.text += self._take(at).rstrip()
            self._read = self._call

    def _call(self, parts: Parts, last: bool) -> None:
        """A marker may stand inside a string, so each place where the call could end is tried."""
        assert self._use
        form, text = self._use.form, self._held
        marker, ends = form.closer or form.openers[0], []
        at = 0
        while not form.is_whole_reply and (at := text.find(marker, at + 1)) > 0:
            ends.append(at + len(form.closer or ""))
        for end in [*ends, len(text)] if last else ends:
            if calls := self._calls_in(text[:end]):
                for name, arguments in calls:
                    self._finish(parts, name, arguments)
                self._held, self._read, self._skips_space = text[end:], self._answer, True
                return
        if last:
            parts.text += self._take(len(text))
        elif (begun := form.begun(text, self._use.schemas)) and begun[0] in self._use.schemas:
            self._begun = self._begun or CallStream(begun[0])
            parts.deltas += self._begun.advance(begun[1])

    def _finish(self, parts: Parts, name: str, arguments: dict[str, Any]) -> None:
        stream, self._begun = self._begun, None
        if stream is None or not stream.leads_to(name, arguments):  # a key came twice, say
            stream = CallStream(name)
        parts.deltas.append(stream.rest(arguments))
        parts.calls.append(ToolCall(id=stream.id, name=name, arguments=arguments))

    def _calls_in(self, text: str) -> Calls:
        assert self._use
        try:
            calls = self._use.form.read(text, self._use.schemas)
        except (ValueError, RecursionError):
            return []
        known = self._use.schemas
        return calls if all(name in known and isinstance(a, dict) for name, a in calls) else []
