"""Read the syntax of tool calls off what a template writes for probe calls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import regex

from ..options import Json
from . import markup, probes
from .call_bodies import ArgumentObject, CallObject, Pairs
from .call_stream import CallStream
from .call_syntax import CallSyntax
from .cursor import Cursor, NoMatchError, finished, ignore
from .literals import PLAIN_LITERALS, LiteralReader
from .markup import CALL_ID, KEY, NAME
from .probes import KEYS, NUMBER_KEY, VALUES

# Gives what the template writes for these calls, without its reasoning and its end of turn.
Sample = Callable[[Sequence[Json]], str | None]

_NUMBER = 7351
_SPECIAL_TEXT = "probe<&>\nprobe"
_OBJECT = regex.compile(
    rf"""\{{\s*([^\s{{:,]*?){KEYS[0]}\S*?\s*:\s*(\S+?){VALUES[0]}(\S+?)\s*\}}"""
)


@dataclass(frozen=True, slots=True)
class _Found:
    """A call's body, and where it lies in a sample."""

    body: CallObject | ArgumentObject | Pairs
    start: int
    end: int


def learn_calls(sample: Sample) -> CallSyntax | None:
    """Return None if the template writes no calls, or none that can be read back."""

    def with_slots(calls: Sequence[Json]) -> str:
        text = sample(calls) or ""
        for name, call_id in zip(probes.TOOL_NAMES, probes.CALL_IDS, strict=True):
            text = text.replace(name, NAME).replace(call_id, CALL_ID)
        return text

    one = with_slots([probes.call()])
    place = _find_object(one) or _find_pairs(one, with_slots)
    if place is None:
        return None
    lone = CallSyntax(first=one[: place.start], body=place.body, tail=one[place.end :])
    two_calls = [probes.call(0), probes.call(1)]
    several = _with_several(lone, with_slots(two_calls), one[place.start : place.end])
    if several and _reads_back(several, sample, two_calls):
        return several
    return lone if _reads_back(lone, sample, [probes.call()]) else None


def _with_several(lone: CallSyntax, two: str, body: str) -> CallSyntax | None:
    """The text between two bodies begins as a call ends, which tells tail from closing."""
    any_body = regex.sub(rf"\d+|{VALUES[0]}", r"\\w+", regex.escape(body))
    parts = regex.split(any_body, two)
    if len(parts) != 3:
        return None
    first, between, last = parts
    tail, closing = markup.split_shared_start(last, between)
    _, following = markup.split_shared_start(between, tail)
    body_read = replace(lone.body, after_last=tail) if isinstance(lone.body, Pairs) else lone.body
    return CallSyntax(first=first, body=body_read, tail=tail, following=following, closing=closing)


def _find_object(one: str) -> _Found | None:
    arguments = _OBJECT.search(one)
    if arguments is None:
        return None
    _, opener, closer = arguments.groups()
    # A backslash before the quote shows arguments that are JSON within a string of JSON.
    margin = 1 if opener == '\\"' else 0
    start = arguments.start() - margin
    end = arguments.end() + margin
    for brace in regex.finditer(r"\{", one[:start]):
        if place := _call_object_at(one, brace.start(), (start, end)):
            return place
    is_usual_quote = opener in "\"'"
    literals = PLAIN_LITERALS if is_usual_quote else LiteralReader(((opener, closer),))
    return _Found(ArgumentObject(literals=literals), start, end)


def _call_object_at(one: str, start: int, arguments: tuple[int, int]) -> _Found | None:
    """Return the object that begins here, if it holds both the name and the arguments."""
    cursor = Cursor(one, is_final=True)
    cursor.position = start
    try:
        members = finished(PLAIN_LITERALS.value(cursor, ignore))
    except NoMatchError:
        return None
    if cursor.position <= arguments[1] or NAME not in one[start : cursor.position]:
        return None
    inner = members.get("function")
    members |= inner if isinstance(inner, dict) else {}
    body = CallObject(
        before_arguments=one[start : arguments[0]],
        after_arguments=one[arguments[1] : cursor.position],
        name_key=next((key for key, value in members.items() if value == NAME), None),
        arguments_key=next(
            (key for key in reversed(members) if KEYS[0] in str(members[key])), None
        ),
        other_keys=tuple(members),
    )
    return _Found(body, start, cursor.position)


def _find_pairs(one: str, with_slots: Callable[[Sequence[Json]], str]) -> _Found | None:
    texts = with_slots([probes.call(arguments=dict(zip(KEYS, VALUES, strict=True)))])
    with_number = with_slots([probes.call(arguments={NUMBER_KEY: _NUMBER})])
    layout = regex.fullmatch(
        rf"(.*?){KEYS[0]}(.*?){VALUES[0]}(.*?){KEYS[1]}.*?{VALUES[1]}(.*)", texts, regex.DOTALL
    )
    number = regex.search(rf"{NUMBER_KEY}(.*?){_NUMBER}", with_number, regex.DOTALL)
    if layout is None or number is None:
        return None
    head, before_text, between, rest = layout.groups()
    between = between.replace(KEYS[0], KEY)
    rest = rest.replace(KEYS[1], KEY)

    # What lies between two pairs begins as the last pair ends, and ends as the first one begins.
    after_value, after_last = markup.split_shared_start(rest, between)
    _, between = markup.split_shared_start(between, after_value)
    head, before_key = markup.split_shared_end(head, between)
    separator, _ = markup.split_shared_end(between, before_key)
    quote = before_text.removeprefix(number[1])
    has_quotes = quote in ('"', "'")
    pairs = Pairs(
        before_key=before_key,
        before_text=number[1] if has_quotes else before_text,
        before_other=number[1],
        after_value=after_value.removeprefix(quote) if has_quotes else after_value,
        separator=separator,
        after_last=after_last,
        has_quotes=has_quotes,
    )
    if has_quotes:
        quoted = f"probe{quote}probe"
        is_bare = quoted in with_slots([probes.call(arguments={KEYS[0]: quoted})])
        pairs = replace(pairs, escapes_quotes=not is_bare)
    special = with_slots([probes.call(arguments={KEYS[0]: _SPECIAL_TEXT})])
    if not has_quotes and _SPECIAL_TEXT in special:
        before, _, after = one.partition(VALUES[0])
        opener, _, closer = (
            special.removeprefix(before).removesuffix(after).partition(_SPECIAL_TEXT)
        )
        pairs = replace(pairs, text_wrapper=(opener, closer))
    return _Found(pairs, len(head), len(one) - len(after_last))


def _reads_back(syntax: CallSyntax, sample: Sample, calls: Sequence[Json]) -> bool:
    stream = CallStream({name: {} for name in probes.TOOL_NAMES})
    try:
        finished(syntax.read(Cursor(sample(calls) or "", is_final=True), stream))
    except NoMatchError:
        return False
    read_back = [{"name": call.name, "arguments": call.arguments} for call in stream.calls]
    return read_back == [call["function"] for call in calls]
