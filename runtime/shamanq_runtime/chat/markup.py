"""Compare the markup that a template writes around a message, and turn it into patterns.

Markup is plain text, with a slot for each part that varies between calls.
"""

from collections.abc import Iterable
from itertools import pairwise

import regex

Pattern = regex.Pattern[str]

# The slots are characters for private use, which no template writes.
NAME = "\ue000"
CALL_ID = "\ue001"
KEY = "\ue002"

_SLOT_PATTERNS = {NAME: r"(?P<name>[\w.:-]+)", CALL_ID: r"[\w.:-]+", KEY: r"[^<>]+"}
_MARKER = rf"</?[^\s<>={NAME}{CALL_ID}{KEY}]+>?|\[/?[A-Z][A-Z_ ]*\]"
_ATOM = regex.compile(rf"{_MARKER}|\w+|\S")
_UNIT = regex.compile(rf"(?:{_MARKER})\w*|(?:(?!{_MARKER})\S)+")
_IS_MARKER = regex.compile(_MARKER)
_IS_WORD = regex.compile(r"\w+")
_NOTHING = "(?!)"


def atoms(markup: str) -> list[str]:
    """Split markup into markers, words and single characters. White space is left out."""
    return _ATOM.findall(markup)


def units(markup: str) -> list[str]:
    """Split markup at white space and before each marker."""
    return _UNIT.findall(markup)


def is_marker(atom: str) -> bool:
    """Say whether an atom is a tag, such as <think>, <|end|> or [TOOL_CALLS], or begins one."""
    return bool(_IS_MARKER.fullmatch(atom))


def split_shared_start(markup: str, other: str) -> tuple[str, str]:
    """Split `markup` after the atoms that `other` begins with too."""
    end = 0
    for atom, theirs in zip(_ATOM.finditer(markup), atoms(other), strict=False):
        if atom[0] != theirs:
            break
        end = atom.end()
    return markup[:end], markup[end:]


def split_shared_end(markup: str, other: str) -> tuple[str, str]:
    """Split `markup` before the atoms that `other` ends with too."""
    start = len(markup)
    ours = reversed(list(_ATOM.finditer(markup)))
    for atom, theirs in zip(ours, reversed(atoms(other)), strict=False):
        if atom[0] != theirs:
            break
        start = atom.start()
    return markup[:start], markup[start:]


def expression(markup: str) -> str:
    """Return a regular expression for the markup, with any white space between its atoms."""
    parts: list[str] = []
    for before, atom in pairwise(["", *atoms(markup)]):
        if parts:
            are_words = _IS_WORD.fullmatch(before) and _IS_WORD.fullmatch(atom)
            parts.append(r"\s+" if are_words else r"\s*")
        if atom == CALL_ID and is_marker(before):
            # The server makes up the ids, so a model may well leave its own out.
            parts[-2:] = [rf"(?:{parts[-2]}\s*{_SLOT_PATTERNS[CALL_ID]})?"]
        elif atom.isdigit():
            parts.append(r"\d+")  # a call's number
        else:
            parts.append(_SLOT_PATTERNS.get(atom) or regex.escape(atom))
    return "".join(parts)


def pattern(markup: str) -> Pattern:
    """Return a pattern for the markup, and any white space before it."""
    return regex.compile(rf"\s*+{expression(markup)}")


def any_of(expressions: Iterable[str]) -> str:
    longest_first = sorted(set(expressions), key=lambda text: (-len(text), text))
    return f"(?:{'|'.join(longest_first) or _NOTHING})"
