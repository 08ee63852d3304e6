"""How a model writes tool calls: read them in that syntax, and write them in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import regex

from . import markup
from .call_bodies import Body, Call, CallObject
from .call_stream import CallStream
from .cursor import Cursor, NoMatchError, Parser
from .literals import COMMA
from .markup import CALL_ID, NAME, Pattern

_OPEN_LIST = regex.compile(r"\s*+\[")
_CLOSE_LIST = regex.compile(r"\s*+\]")
_SOME_ID = "call00001"


class CallReader(Protocol):
    @property
    def marker(self) -> str | None:
        """A regular expression for how calls begin within text, or None if they never do."""
        ...

    @property
    def texts(self) -> Sequence[str]:
        """All of its markup. Special tokens in that must be decoded."""
        ...

    def read(self, cursor: Cursor, stream: CallStream) -> Parser[None]:
        """Read one or more calls, or raise NoMatchError."""
        ...


@dataclass(frozen=True, kw_only=True)
class CallSyntax:
    """Calls are written as: `first` body `tail`, then `following` body `tail`..., and `closing`."""

    first: str
    body: Body
    tail: str = ""
    following: str | None = None  # None if each call begins with `first`
    closing: str = ""

    @property
    def marker(self) -> str | None:
        begins_with_a_sign = regex.match(rf"\s*[^\w\s{NAME}]", self._opener)
        return markup.expression(self._opener) if begins_with_a_sign else None

    @property
    def texts(self) -> Sequence[str]:
        return [self.first, self.tail, self.following or "", self.closing, *self.body.texts]

    def read(self, cursor: Cursor, stream: CallStream) -> Parser[None]:
        yield from self._read_call(cursor, stream, self._first)
        while self._following:
            start = cursor.position
            try:
                yield from self._read_call(cursor, stream, self._following)
            except NoMatchError:
                cursor.position = start
                break
        if self._takes_a_list:
            yield from cursor.attempt(_CLOSE_LIST)
        for unit in markup.units(self.closing.lstrip().removeprefix("]" * self._takes_a_list)):
            yield from cursor.attempt(markup.pattern(unit))

    def around_arguments(self, name: str) -> tuple[str, str]:
        """Return the text before and after the arguments of a lone call."""
        before = self.first + self.body.before_arguments
        after = self.body.after_arguments + self.tail + self.closing
        return _filled(before, name), _filled(after, name)

    def write(self, calls: Sequence[Call]) -> str:
        body = self.body
        between = f"{self.closing}\n{self.first}" if self.following is None else self.following
        parts = []
        for index, (name, arguments) in enumerate(calls):
            opener = between if index else self.first
            parts.append(_filled(opener + body.before_arguments, name))
            parts.append(body.write(arguments))
            parts.append(_filled(body.after_arguments + self.tail, name))
        return "".join([*parts, self.closing])

    def _read_call(self, cursor: Cursor, stream: CallStream, opener: Pattern) -> Parser[None]:
        opened = yield from cursor.expect(opener)
        if self._takes_a_list:
            yield from cursor.attempt(_OPEN_LIST if opener is self._first else COMMA)
        name, arguments = yield from self.body.read(cursor, stream, opened.groupdict().get("name"))
        if self.tail.strip():
            yield from cursor.expect(self._tail)
        stream.finish(name, arguments)

    @property
    def _takes_a_list(self) -> bool:
        """Models write a lone object where their template has a list of one, and the reverse."""
        return isinstance(self.body, CallObject) and not self.tail.strip()

    @property
    def _opener(self) -> str:
        return self.first.rstrip().removesuffix("[" * self._takes_a_list)

    @cached_property
    def _first(self) -> Pattern:
        return markup.pattern(self._opener)

    @cached_property
    def _following(self) -> Pattern | None:
        if self.following is None:
            return None
        return markup.pattern(self.following.strip().removeprefix("," * self._takes_a_list))

    @cached_property
    def _tail(self) -> Pattern:
        return markup.pattern(self.tail)


def _filled(text: str, name: str) -> str:
    return text.replace(CALL_ID, _SOME_ID).replace(NAME, name)
