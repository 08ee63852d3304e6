"""A list in a cell of CSV, which pandas writes as Python or numpy prints it."""

import ast
import json
import re
import warnings
from contextlib import suppress
from typing import Any

# A string, or the end of an object or a number, and the space that numpy puts in place of a comma.
_ITEM = re.compile(
    r"""( '(?:[^'\\]|\\.)*'? | "(?:[^"\\]|\\.)*"? | [}\d.] ) ( \s+ (?=['"{\d-]) )?""", re.VERBOSE
)


def looks_like_a_list(cell: str) -> bool:
    text = cell.strip()
    return text.startswith("[") and text.endswith("]")


def list_in(cell: str) -> list[Any] | None:
    """Return the list that a cell spells out, if it does."""
    if not looks_like_a_list(cell):
        return None
    with suppress(ValueError, RecursionError):
        return list(json.loads(cell))
    with suppress(ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
        with warnings.catch_warnings(action="ignore"):  # of a backslash that escapes nothing
            value = ast.literal_eval(_ITEM.sub(_with_comma, cell.strip()))
        return value if isinstance(value, list) else None
    return None


def _with_comma(item: re.Match[str]) -> str:
    return f"{item[1]}," if item[2] else item[0]
