"""A tokenizer's config may declare how replies are parsed, as transformers' `response_template`.

What it declares is tried before what was learned from the chat template.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import regex

from ..options import Json
from . import markup
from .bare_values import typed
from .call_stream import CallStream
from .call_syntax import CallSyntax
from .conventions import PYTHON_CALLS
from .cursor import Cursor, NoMatchError, Parser, finished, ignore
from .literals import LiteralReader
from .reply_format import Reasoning, ReplyFormat

_REASONING_FIELDS = ("reasoning_content", "thinking", "reasoning")
_LAYOUT = regex.compile(r"\\s[*+]|\\n[?*+]?|\(\?:|(?<!\\)\)")
_PLACEHOLDER = regex.compile(r"\{(\w+(?:\.\w+)*)\}")
_MALFORMED = (AttributeError, LookupError, TypeError, ValueError, regex.error)


def with_declarations(learned: ReplyFormat, response_template: Any) -> ReplyFormat:
    """A declaration that is malformed, or of a kind that we lack, leaves the learned format."""
    with suppress(*_MALFORMED):
        fields = response_template["fields"]
        reasonings = [
            Reasoning(opener, closer)
            for name in _REASONING_FIELDS
            for opener in _marks(fields.get(name, {}), "open")
            for closer in _marks(fields[name], "close")[:1]
        ]
        content = fields.get("content", {})
        calls = [DeclaredCalls(fields["tool_calls"])] if "tool_calls" in fields else []
        return replace(
            learned,
            reasonings=[*reasonings, *learned.reasonings],
            has_own_reasoning=learned.has_own_reasoning or bool(reasonings),
            glue=[*_marks(content, "open"), *learned.glue],
            answer_closers=[*_marks(content, "close"), *learned.answer_closers],
            call_readers=[*calls, *learned.call_readers],
        )
    return learned


class DeclaredCalls:
    """Reads a call once it is whole."""

    def __init__(self, field: Json) -> None:
        self.marker: str | None = _expression(field, "open")
        self._opener = regex.compile(rf"\s*?(?:{self.marker})", regex.DOTALL)
        self._closer = regex.compile(_expression(field, "close"), regex.DOTALL)
        self.texts: Sequence[str] = [regex.sub(r"\\+", "", str(dict(field)))]
        self._field = field
        self._options = field.get("content_args", {})
        quotes = tuple(
            (opener, closer) for opener, closer in self._options.get("string_delims", ())
        )
        self._literals = LiteralReader(quotes)
        self._tags = regex.compile(self._options.get("tag_pattern", "(?!)"), regex.DOTALL)

    def read(self, cursor: Cursor, stream: CallStream) -> Parser[None]:
        opened = yield from cursor.expect(self._opener)
        start = cursor.position
        closed = yield from cursor.until(self._closer, ignore)
        # A reply may be cut off at any point, and tags do not show whether more would have come.
        if not (closed and closed[0]) and self._field.get("content") == "xml-inline":
            raise NoMatchError
        captured = opened.groupdict() | (closed.groupdict() if closed else {})
        try:
            calls = self._calls_in(cursor.text[start : cursor.position], captured, stream)
        except _MALFORMED:
            raise NoMatchError from None
        if closed:
            cursor.position = closed.end()
        for name, arguments in calls:
            stream.finish(name, arguments)

    def _calls_in(self, body: str, captured: Json, stream: CallStream) -> list[tuple[str, Any]]:
        content = self._content_of(body, stream)
        transform = self._field.get("transform", "{content}")
        if self._field.get("transform_each"):
            entries = [_transformed(transform, {**captured, **item}) for item in content]
        else:
            whole = _transformed(transform, {**captured, "content": content})
            entries = whole if isinstance(whole, list) else [whole]
        calls = []
        for function in (call.get("function", call) for call in entries):
            name = stream.begin(function["name"])
            arguments = dict(function["arguments"])
            if self._field.get("content") == "xml-inline":
                schema = stream.schemas[name]
                arguments = {key: typed(text, key, schema) for key, text in arguments.items()}
            calls.append((name, arguments))
        if not calls:
            raise NoMatchError
        return calls

    def _content_of(self, body: str, stream: CallStream) -> Any:
        match self._field.get("content"):
            case "json":
                return self._literals.parse(body)
            case "xml-inline":
                return {tag["key"]: tag["value"] for tag in self._tags.finditer(body, timeout=1)}
            case "python-call-list":
                return _read_with(PYTHON_CALLS, body, stream)
        raise NoMatchError


def _read_with(syntax: CallSyntax, body: str, stream: CallStream) -> list[Json]:
    inner = CallStream(stream.schemas)
    cursor = Cursor(body.strip(), is_final=True)
    finished(syntax.read(cursor, inner))
    if cursor.position < len(cursor.text):
        raise NoMatchError
    return [{"name": call.name, "arguments": call.arguments} for call in inner.calls]


def _expression(field: Json, end: str) -> str:
    if pattern := field.get(f"{end}_pattern"):
        return f"(?:{pattern})"
    return markup.any_of(map(regex.escape, _listed(field.get(end, []))))


def _marks(field: Json, end: str) -> list[str]:
    """Return the plain texts that open or close a field. Most patterns only add white space."""
    texts = _listed(field.get(end, []))
    pattern = _LAYOUT.sub("", field.get(f"{end}_pattern", ""))
    for choice in regex.split(r"(?<!\\)\|", pattern):
        if not regex.search(r"(?<!\\)[.^$*+?{\[(]|\\\w", choice):
            texts.append(choice.replace("\\", ""))
    return [text.strip() for text in texts if text.strip()]


def _listed(texts: Any) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def _transformed(transform: Any, scope: Json) -> Any:
    """Fill each placeholder, such as "{content.name}", in a tree of JSON."""
    if isinstance(transform, Mapping):
        return {key: _transformed(part, scope) for key, part in transform.items()}
    if isinstance(transform, list):
        return [_transformed(part, scope) for part in transform]
    placeholder = _PLACEHOLDER.fullmatch(transform) if isinstance(transform, str) else None
    if placeholder is None:
        return transform
    value: Any = scope
    for key in placeholder[1].split("."):
        value = value[key]
    return value
