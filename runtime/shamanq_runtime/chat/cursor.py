"""Parse a text while it is still arriving.

A parser is a generator that yields whenever it needs more text. So it reads like one for a whole
text, and looks at each character about once.
"""

from collections.abc import Callable, Generator
from typing import TypeVar

import regex

from .markup import Pattern

_Result = TypeVar("_Result")
Parser = Generator[None, None, _Result]
Match = regex.Match[str]
Emit = Callable[[str], object]

_MOST_SECONDS = 1.0  # for one match, since a model's file may bring patterns of its own


class NoMatchError(ValueError):
    """The text is not what the parser expected."""


class Cursor:
    def __init__(self, text: str = "", *, is_final: bool = False) -> None:
        self.text = text
        self.position = 0
        self.is_final = is_final  # no more text will come

    def attempt(self, pattern: Pattern) -> Parser[Match | None]:
        """Move past the pattern, if it comes next."""
        while True:
            match = pattern.match(
                self.text, self.position, partial=not self.is_final, timeout=_MOST_SECONDS
            )
            if match is None:
                return None
            if self._is_certain(match):
                self.position = match.end()
                return match
            yield

    def expect(self, pattern: Pattern) -> Parser[Match]:
        match = yield from self.attempt(pattern)
        if match is None:
            raise NoMatchError
        return match

    def until(self, pattern: Pattern, emit: Emit) -> Parser[Match | None]:
        """Move up to the pattern or to the end, and emit the text on the way."""
        while True:
            match = pattern.search(
                self.text, self.position, partial=not self.is_final, timeout=_MOST_SECONDS
            )
            end = match.start() if match else len(self.text)
            if end > self.position:
                emit(self.text[self.position : end])
            self.position = end
            if self.is_final or (match and self._is_certain(match)):
                return match
            yield

    def _is_certain(self, match: Match) -> bool:
        """A match that touches the end of the text could still grow."""
        return self.is_final or (not match.partial and match.end() < len(self.text))


def finished(parser: Parser[_Result]) -> _Result:
    """Run a parser whose cursor is final, and so never waits."""
    try:
        next(parser)
    except StopIteration as stop:
        result: _Result = stop.value
        return result
    raise AssertionError("the parser waits for more text")


def ignore(_text: str) -> None:
    pass
