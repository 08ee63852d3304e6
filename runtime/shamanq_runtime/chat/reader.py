"""Take a reply apart as it comes: its reasoning, its text and its tool calls."""

from collections.abc import Callable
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
    """If the prompt ends by opening a reasoning block, return the marker that closes it."""
    return next((end for start, end in REASONING.items() if prompt.rstrip().endswith(start)), None)


class ReplyReader:
    """A state machine over a reply's text. `_read` is the method of the present state.

    Text that looks like a call, but cannot be parsed as one, stays text.
    """

    def __init__(self, closer: str | None, use: ToolUse | None, *, may_reason: bool) -> None:
        self._closer, self._use = closer, use
        self._read: Callable[[Parts, bool], None] = self._answer
        if closer:
            self._read = self._reasoning
        elif may_reason:
            self._read = self._start
        self._held = ""
        self._skips_space = closer is not None  # white space after a marker is not content
        self._has_text = False
        self._reasoned = ""
        self._begun: CallStream | None = None

    def push(self, text: str, *, last: bool) -> Parts:
        self._held += text
        parts = Parts()
        before = None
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
        """Take the text that cannot begin a marker. White space before a marker is held too."""
        certain = self._held[: certain_length(self._held, markers)]
        return self._take(len(self._held if last else certain.rstrip()))

    def _start(self, _parts: Parts, last: bool) -> None:
        text = self._held.lstrip()
        if opener := next(filter(text.startswith, REASONING), None):
            self._held = text[len(opener) :]
            self._closer = REASONING[opener]
            self._read = self._reasoning
            self._skips_space = True
        elif last or not any(opener.startswith(text) for opener in REASONING):
            self._read = self._answer

    def _reasoning(self, parts: Parts, last: bool) -> None:
        assert self._closer
        before, closer, after = self._held.partition(self._closer)
        if closer:
            parts.reasoning += before.rstrip()
            self._held = after
            self._read = self._answer
            self._skips_space = True
        else:
            text = self._take_certain((self._closer,), last)
            parts.reasoning += text
            if self._use:
                self._reasoned += text
            if last:  # the model went on to its call, and forgot to close its reasoning
                rest = ReplyReader(None, self._use, may_reason=False)
                inside = rest.push(self._reasoned, last=True)
                parts.calls = inside.calls
                parts.deltas = inside.deltas

    def _answer(self, parts: Parts, last: bool) -> None:
        form = self._use.form if self._use else None
        if form is None or (form.is_whole_reply and self._has_text):
            parts.text += self._take(len(self._held))
            return
        start = min(
            (self._held.find(opener) for opener in form.openers if opener in self._held),
            default=None,
        )
        if start is None or (form.is_whole_reply and self._held[:start].strip()):
            text = self._take_certain(form.openers, last)
            parts.text += text
            self._has_text |= bool(text)
        else:
            parts.text += self._take(start).rstrip()
            self._read = self._call

    def _call(self, parts: Parts, last: bool) -> None:
        """A marker may stand inside a string, so each place where the call could end is tried."""
        assert self._use
        form = self._use.form
        text = self._held
        marker = form.closer or form.openers[0]
        ends = []
        position = 0
        while not form.is_whole_reply and (position := text.find(marker, position + 1)) > 0:
            ends.append(position + len(form.closer or ""))
        for end in [*ends, len(text)] if last else ends:
            if calls := self._calls_in(text[:end]):
                for name, arguments in calls:
                    self._finish(parts, name, arguments)
                self._held = text[end:]
                self._read = self._answer
                self._skips_space = True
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
