"""Read a value as models write one: in JSON, as Python prints it, or with quotes of their own."""

import json
import math
from typing import Any

import regex

from .cursor import Cursor, Emit, NoMatchError, Parser, finished, ignore
from .markup import Pattern, any_of

_DEEPEST = 100
_WORDS = {"true": True, "false": False, "null": None, "True": True, "False": False, "None": None}
_NUMBER = regex.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_ESCAPE = regex.compile(
    r"\\(?:u[dD][89abAB]\p{AHex}{2}\\u[dD][c-fC-F]\p{AHex}{2}"  # a surrogate pair
    r"|u(?![dD][89a-fA-F])\p{AHex}{4}|x\p{AHex}{2}|[^u])"
)
_BARE_KEY = regex.compile(r"""\s*+([^\s{}\[\],:"'][^{}\[\],:]*)""")
_COLON = regex.compile(r"\s*+:")
_END_OF_OBJECT = regex.compile(r"\s*+\}")
_END_OF_LIST = regex.compile(r"\s*+\]")
COMMA = regex.compile(r"\s*+,")
OPEN_OBJECT = regex.compile(r"\s*+\{")


def as_json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


class LiteralReader:
    """What its parsers emit adds up to `as_json` of what they return."""

    def __init__(self, quotes: tuple[tuple[str, str], ...] = (), after_string: str = "") -> None:
        """`quotes` are further pairs of marks around a string, within which nothing is escaped.

        If the value is a string, only a quote that the expression `after_string` follows ends it.
        """
        self.quotes = quotes
        self._after_string = regex.compile(after_string) if after_string else None
        self._ends = {opener: regex.compile(regex.escape(closer)) for opener, closer in quotes}
        self._ends |= {quote: regex.compile(rf"[{quote}\\]") for quote in "\"'"}
        any_quote = any_of(map(regex.escape, self._ends))
        self._quote = regex.compile(rf"\s*+({any_quote})")
        self._start = regex.compile(rf"\s*+({any_quote}|[\[{{]|[\w.+-]++)")

    def parse(self, text: str) -> Any:
        """Read a whole text as one value, or raise NoMatchError."""
        cursor = Cursor(text.strip(), is_final=True)
        value = finished(self.value(cursor, ignore))
        if cursor.position < len(cursor.text):
            raise NoMatchError
        return value

    def value(self, cursor: Cursor, emit: Emit, depth: int = 0) -> Parser[Any]:
        if depth > _DEEPEST:
            raise NoMatchError
        start = (yield from cursor.expect(self._start))[1]
        if start in self._ends:
            follower = None if depth else self._after_string
            return (yield from self._string(cursor, start, emit, follower))
        if start == "{":
            return (yield from self.members(cursor, emit, depth))
        if start == "[":
            return (yield from self._items(cursor, emit, depth))
        value = _word_or_number(start)
        emit(as_json(value))
        return value

    def members(self, cursor: Cursor, emit: Emit, depth: int = 0) -> Parser[dict[str, Any]]:
        """Read an object whose opening brace has been passed."""
        members: dict[str, Any] = {}
        emit("{")
        while (key := (yield from self.next_key(cursor, is_first=not members))) is not None:
            emit(f"{', ' if members else ''}{as_json(key)}: ")
            members[key] = yield from self.value(cursor, emit, depth + 1)
        emit("}")
        return members

    def next_key(self, cursor: Cursor, *, is_first: bool) -> Parser[str | None]:
        """Read up to an object's next value, or return None after its closing brace."""
        if (yield from cursor.attempt(_END_OF_OBJECT)):
            return None
        if not is_first:
            yield from cursor.expect(COMMA)
        if quote := (yield from cursor.attempt(self._quote)):
            key = yield from self._string(cursor, quote[1], ignore)
        else:
            key = (yield from cursor.expect(_BARE_KEY))[1].rstrip()
        yield from cursor.expect(_COLON)
        return key

    def _items(self, cursor: Cursor, emit: Emit, depth: int) -> Parser[list[Any]]:
        items: list[Any] = []
        emit("[")
        while not (yield from cursor.attempt(_END_OF_LIST)):
            if items:
                yield from cursor.expect(COMMA)
                emit(", ")
            items.append((yield from self.value(cursor, emit, depth + 1)))
        emit("]")
        return items

    def _string(
        self, cursor: Cursor, quote: str, emit: Emit, follower: Pattern | None = None
    ) -> Parser[str]:
        parts: list[str] = []

        def add(text: str) -> None:
            parts.append(text)
            emit(as_json(text)[1:-1])

        emit('"')
        while end := (yield from cursor.until(self._ends[quote], add)):
            if end[0] == "\\":
                add(_unescaped((yield from cursor.expect(_ESCAPE))[0]))
                continue
            cursor.position = end.end()
            if follower and not (yield from cursor.attempt(follower)):
                add(end[0])
                continue
            cursor.position = end.end()
            emit('"')
            return "".join(parts)
        raise NoMatchError


PLAIN_LITERALS = LiteralReader()


def _word_or_number(word: str) -> Any:
    if word in _WORDS:
        return _WORDS[word]
    try:
        number = json.loads(word) if _NUMBER.fullmatch(word) else math.nan
    except ValueError:  # Python refuses an integer of thousands of digits
        number = math.nan
    if isinstance(number, float) and not math.isfinite(number):
        raise NoMatchError
    return number


def _unescaped(escape: str) -> str:
    if escape == "\\'":
        return "'"
    if escape[1] == "x" and len(escape) > 2:
        return chr(int(escape[2:], 16))
    if escape[1] in '"\\/bfnrtu':
        return str(json.loads(f'"{escape}"'))
    return escape  # as in Python, where "\d" keeps its backslash
