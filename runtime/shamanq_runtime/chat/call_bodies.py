"""The three ways in which a template writes a call's arguments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import regex

from ..options import Json
from . import markup
from .bare_values import is_always_text, typed
from .call_stream import CallStream
from .cursor import Cursor, NoMatchError, Parser, ignore
from .literals import OPEN_OBJECT, PLAIN_LITERALS, LiteralReader, as_json
from .markup import KEY, NAME, Pattern

Call = tuple[str, dict[str, Any]]  # a tool's name, and its arguments

_USUAL_ARGUMENT_KEYS = ("arguments", "parameters")
_BOOKKEEPING_KEYS = ("id", "type")


@dataclass(frozen=True, kw_only=True)
class CallObject:
    """One object with the name and the arguments: {"name": "weather", "arguments": {...}}."""

    before_arguments: str = f'{{"name": "{NAME}", "arguments": '
    after_arguments: str = "}"
    name_key: str | None = "name"  # None if the name is itself the key of the arguments
    arguments_key: str | None = "arguments"
    other_keys: tuple[str, ...] = ()

    @property
    def texts(self) -> list[str]:
        return []

    def read(self, cursor: Cursor, stream: CallStream, _name: str | None) -> Parser[Call]:
        """Models vary the order of the keys, and often use the usual ones for the template's."""
        yield from cursor.expect(OPEN_OBJECT)
        name: str | None = None
        arguments: Any = {}
        is_first = True
        while (key := (yield from PLAIN_LITERALS.next_key(cursor, is_first=is_first))) is not None:
            if self.name_key is None and is_first and key != "name":
                name = stream.begin(key)
                arguments = yield from PLAIN_LITERALS.value(cursor, ignore)
            elif key in (self.name_key, "name"):
                name = stream.begin((yield from PLAIN_LITERALS.value(cursor, ignore)))
            elif key == "function" and (yield from _is_before_an_object(cursor)):
                name, arguments = yield from self.read(cursor, stream, None)
            elif key == "function" and name is not None:  # some models repeat the name here
                if (yield from PLAIN_LITERALS.value(cursor, ignore)) != name:
                    raise NoMatchError
            elif key in (self.arguments_key, *_USUAL_ARGUMENT_KEYS):
                arguments = yield from _arguments(cursor, stream, is_named=name is not None)
            elif key in (*self.other_keys, *_BOOKKEEPING_KEYS):
                yield from PLAIN_LITERALS.value(cursor, ignore)
            else:
                raise NoMatchError
            is_first = False
        if name is None or not isinstance(arguments, dict):
            raise NoMatchError
        return name, arguments

    def write(self, arguments: Json) -> str:
        return as_json(arguments)


@dataclass(frozen=True, kw_only=True)
class ArgumentObject:
    """An object with only the arguments. The markup before it has the name."""

    literals: LiteralReader = PLAIN_LITERALS
    before_arguments: str = ""
    after_arguments: str = ""

    @property
    def texts(self) -> list[str]:
        return [mark for pair in self.literals.quotes for mark in pair]

    def read(self, cursor: Cursor, stream: CallStream, name: str | None) -> Parser[Call]:
        yield from cursor.expect(OPEN_OBJECT)
        name = stream.begin(name)
        return name, (yield from self.literals.members(cursor, stream.write))

    def write(self, arguments: Json) -> str:
        return as_json(arguments)


@dataclass(frozen=True, kw_only=True)
class Pairs:
    """Each key and value in markup of their own: <parameter=city>Oslo</parameter>, or city="Oslo".

    A forced call has a JSON object in their place, since only JSON can be held to a schema.
    """

    before_key: str
    before_text: str  # between the key and a string
    before_other: str  # between the key and any other value
    after_value: str
    separator: str
    after_last: str  # the markup that ends the call
    has_quotes: bool = False  # values are literals, and not bare
    escapes_quotes: bool = True
    text_wrapper: tuple[str, str] = ("", "")  # around a string that holds special characters
    before_arguments: str = ""
    after_arguments: str = ""

    @property
    def texts(self) -> list[str]:
        middles = self.before_text, self.before_other
        return [self.before_key, *middles, self.after_value, self.separator]

    def read(self, cursor: Cursor, stream: CallStream, name: str | None) -> Parser[Call]:
        name = stream.begin(name)
        if (yield from cursor.attempt(OPEN_OBJECT)):
            return name, (yield from PLAIN_LITERALS.members(cursor, stream.write))
        arguments: dict[str, Any] = {}
        stream.write("{")
        while pair := (yield from cursor.attempt(self._next if arguments else self._first)):
            key = pair["key"].strip()
            stream.write(f"{', ' if arguments else ''}{as_json(key)}: ")
            if self.has_quotes:
                arguments[key] = yield from self._literals.value(cursor, stream.write)
                yield from cursor.expect(markup.pattern(self.after_value))
            else:
                is_marked_text = pair["text"] is not None if self._marks_texts else None
                arguments[key] = yield from self._bare(cursor, stream, name, key, is_marked_text)
        return name, arguments

    def write(self, arguments: Json) -> str:
        pairs = []
        for key, value in arguments.items():
            is_bare = isinstance(value, str) and not self.has_quotes
            middle = self.before_text + value if is_bare else self.before_other + as_json(value)
            pairs.append(self.before_key + key + middle + self.after_value.replace(KEY, key))
        return self.separator.join(pairs)

    def _bare(
        self, cursor: Cursor, stream: CallStream, name: str, key: str, is_marked_text: bool | None
    ) -> Parser[Any]:
        schema = stream.schemas[name]
        is_text = is_always_text(key, schema) if is_marked_text is None else is_marked_text
        is_streamed = is_text and not any(self.text_wrapper)
        parts: list[str] = []

        def add(text: str) -> None:
            parts.append(text)
            if is_streamed:
                stream.write(as_json(text)[1:-1])

        if is_streamed:
            stream.write('"')
        end = yield from cursor.until(self._end_of_value, add)
        if end is None:
            raise NoMatchError
        cursor.position = end.end("end")
        text = self._unwrapped("".join(parts))
        value = text if is_text else typed(text, key, {} if self._marks_texts else schema)
        stream.write('"' if is_streamed else as_json(value))
        return value

    def _unwrapped(self, text: str) -> str:
        opener, closer = self.text_wrapper
        if text.startswith(opener) and text.endswith(closer):
            return text.removeprefix(opener).removesuffix(closer)
        return text

    @cached_property
    def _marks_texts(self) -> bool:
        return markup.atoms(self.before_text) != markup.atoms(self.before_other)

    @cached_property
    def _key_expression(self) -> str:
        key = r"[^\n<>/][^\n<>]{0,200}?" if self.before_key.strip() else r"[\w.$-]+"
        text, other = map(markup.expression, (self.before_text, self.before_other))
        # One line break on each side of a value is layout, if the template writes one there.
        layout = r"\n?" if self.before_text.endswith("\n") else ""
        before_key = markup.expression(self.before_key)
        return rf"\s*+{before_key}\s*+(?P<key>{key})\s*(?:(?P<text>{text})|{other}){layout}"

    @cached_property
    def _first(self) -> Pattern:
        return regex.compile(self._key_expression)

    @cached_property
    def _next(self) -> Pattern:
        return regex.compile(rf"\s*+{markup.expression(self.separator)}{self._key_expression}")

    @cached_property
    def _literals(self) -> LiteralReader:
        if self.escapes_quotes:
            return PLAIN_LITERALS
        end_of_call = rf"""{markup.expression(self.after_last)}(?:[^"')\w ]|\Z)"""
        follower = rf"{markup.expression(self.after_value)}(?:{self._next.pattern}|{end_of_call})"
        return LiteralReader(after_string=follower)

    @cached_property
    def _end_of_value(self) -> Pattern:
        """A value may hold its own closing tag, so only one that more markup follows counts."""
        layout = r"\n?" if self.after_value.startswith("\n") else ""
        followers = map(markup.expression, (self.separator + self.before_key, self.after_last))
        end = markup.expression(self.after_value)
        return regex.compile(rf"(?P<end>{layout}{end})\s*+{markup.any_of(followers)}")


Body = CallObject | ArgumentObject | Pairs


def _is_before_an_object(cursor: Cursor) -> Parser[bool]:
    start = cursor.position
    brace = yield from cursor.attempt(OPEN_OBJECT)
    cursor.position = start
    return bool(brace)


def _arguments(cursor: Cursor, stream: CallStream, *, is_named: bool) -> Parser[Any]:
    """Read an object, or a string that holds one."""
    if (yield from cursor.attempt(OPEN_OBJECT)):
        return (yield from PLAIN_LITERALS.members(cursor, stream.write if is_named else ignore))
    value = yield from PLAIN_LITERALS.value(cursor, ignore)
    return PLAIN_LITERALS.parse(value) if isinstance(value, str) else value
