"""Take a reply apart as it comes: its reasoning, its text and its tool calls."""

from dataclasses import dataclass, field

import regex

from ..results import ToolCall, ToolCallDelta
from . import markup
from .call_stream import CallStream, Schemas
from .cursor import Cursor, NoMatchError, Parser
from .reply_format import Reasoning, ReplyFormat

_SPACE = regex.compile(r"\s*")


@dataclass(slots=True)
class Parts:
    reasoning: str = ""
    text: str = ""
    calls: list[ToolCall] = field(default_factory=list)
    deltas: list[ToolCallDelta] = field(default_factory=list)


class _Trimmed:
    """Collects text, without the white space that stands next to markup."""

    def __init__(self) -> None:
        self._text = ""
        self._space = ""
        self._skips_space = False

    def add(self, text: str) -> None:
        if self._skips_space:
            text = text.lstrip()
            self._skips_space = not text
        if words := text.rstrip():
            self._text += self._space + words
            self._space = ""
        self._space += text[len(words) :]

    def at_markup(self) -> None:
        self._space = ""
        self._skips_space = True

    def take(self, *, with_space: bool) -> str:
        if with_space:
            self._text += self._space
            self._space = ""
        text = self._text
        self._text = ""
        return text


class ReplyReader:
    """Text that looks like a call, but cannot be read as one, stays text."""

    def __init__(
        self,
        reply_format: ReplyFormat,
        schemas: Schemas | None = None,
        *,
        open_reasoning: Reasoning | None = None,
        opens_reply: bool = True,
        is_json: bool = False,
    ) -> None:
        """`schemas` are of the tools that may be called. Within JSON, nothing is markup."""
        self._format = reply_format
        self._schemas = schemas
        self._call_readers = reply_format.call_readers if schemas else ()
        markers = [reader.marker for reader in self._call_readers]
        markers += map(markup.expression, reply_format.answer_closers)
        expressions = [] if is_json else list(filter(None, markers))
        self._markers = regex.compile(markup.any_of(expressions))
        self._holds_space = bool(expressions)
        self._cursor = Cursor()
        self._reasoning = _Trimmed()
        self._text = _Trimmed()
        self._stream = CallStream(schemas or {})
        self._failed_from: int | None = None  # where the latest text began that was no call
        self._parser = self._read(open_reasoning, opens_reply=opens_reply)

    def push(self, text: str, *, last: bool) -> Parts:
        self._cursor.text += text
        self._cursor.is_final = last
        next(self._parser, None)
        stream = self._stream
        parts = Parts(
            reasoning=self._reasoning.take(with_space=last),
            text=self._text.take(with_space=last or not self._holds_space),
            calls=stream.calls,
            deltas=stream.deltas,
        )
        stream.calls = []
        stream.deltas = []
        return parts

    def _read(self, open_reasoning: Reasoning | None, *, opens_reply: bool) -> Parser[None]:
        cursor = self._cursor
        if open_reasoning:
            yield from self._read_reasoning(open_reasoning)
        if opens_reply or open_reasoning:
            yield from self._read_markup()
        else:
            yield from self._read_any_calls()
        while (yield from cursor.until(self._markers, self._text.add)):
            start = cursor.position
            yield from self._read_markup()
            if cursor.position == start:
                self._text.add(cursor.text[start])
                cursor.position += 1

    def _read_markup(self) -> Parser[None]:
        """Read calls, reasoning and the markup between them, until text comes."""
        while (yield from self._read_part()):
            self._text.at_markup()

    def _read_part(self) -> Parser[bool]:
        if (yield from self._read_any_calls()):
            return True
        for reasoning in self._format.reasonings:
            if (yield from self._cursor.attempt(markup.pattern(reasoning.opener))):
                yield from self._read_reasoning(reasoning)
                return True
        return bool((yield from self._cursor.attempt(self._format.glue_pattern)))

    def _read_any_calls(self) -> Parser[bool]:
        start = self._cursor.position
        failed_from = self._failed_from
        if failed_from is not None and _SPACE.fullmatch(self._cursor.text, failed_from, start):
            return False  # a second try would only send the same deltas again
        for reader in self._call_readers:
            try:
                yield from reader.read(self._cursor, self._stream)
            except NoMatchError:
                self._cursor.position = start
            else:
                return True
        self._failed_from = start
        return False

    def _read_reasoning(self, reasoning: Reasoning) -> Parser[None]:
        cursor = self._cursor
        start = cursor.position
        self._reasoning.at_markup()
        self._text.at_markup()
        closer = regex.compile(regex.escape(reasoning.closer))
        if closed := (yield from cursor.until(closer, self._reasoning.add)):
            cursor.position = closed.end()
            self._reasoning.at_markup()
        elif self._schemas:  # the model may have gone on to its call, and not closed its reasoning
            inside = ReplyReader(self._format, self._schemas, opens_reply=False)
            parts = inside.push(cursor.text[start:], last=True)
            self._stream.calls += parts.calls
            self._stream.deltas += parts.deltas
