"""Restate what pydantic and zod put in a schema in the terms that llguidance enforces."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from ..options import Json, RequestError

_ONE = ("items", "additionalProperties", "propertyNames", "contains", "not")
_LISTS = ("anyOf", "oneOf", "allOf", "prefixItems")
_MAPS = ("properties", "patternProperties", "$defs", "definitions")
_ANY_TEXT = ("path", "file-path", "directory-path", "binary", "password", "string")
_UUID = "^[0-9a-f]{8}-[0-9a-f]{4}-V[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$"
_NO_LEAP_SECOND = "^[^:]*:[0-9]{2}:[0-5]"  # which llguidance allows, and no validator takes
# llguidance holds every number as a double, and reads one exactly only within these limits.
_LARGEST_INTEGER = 2**53 - 1
_MOST_DIGITS = 15
_BOUNDS = {"minimum": -1, "exclusiveMinimum": -1, "maximum": 1, "exclusiveMaximum": 1}
_NOT_REGULAR = re.compile(r"(?<!\\)(?:\\\\)*(?:\(\?<?[=!]|\\[1-9])")


def unwrapped(schema: Json | None) -> object:
    """Take a schema out of OpenAI's wrappers, which as schemas would allow any JSON."""
    match schema:
        case {"type": "json_schema", "json_schema": Mapping() as named}:
            return unwrapped(named)
        case {"type": "json_schema", "schema": Mapping() as inner}:
            return inner
        case {"schema": Mapping() as inner, **rest} if rest.keys() <= {
            "name",
            "description",
            "strict",
        }:
            return inner
    return schema


def enforceable(schema: Any, place: str = "") -> Any:
    """Return a schema that allows the same values. `place` is its path, for messages."""
    if not isinstance(schema, Mapping):
        return schema
    result = dict(schema)
    for key, value in schema.items():
        if key in _ONE:
            result[key] = enforceable(value, f"{place}/{key}")
        elif key in _LISTS and isinstance(value, list):
            result[key] = [enforceable(part, f"{place}/{key}/{i}") for i, part in enumerate(value)]
        elif key in _MAPS and isinstance(value, Mapping):
            result[key] = {
                name: enforceable(v, f"{place}/{key}/{name}") for name, v in value.items()
            }
    result |= _exact_numbers(schema, place)
    if _NOT_REGULAR.search(str(result.get("pattern"))):
        raise RequestError(
            f"The schema cannot be enforced: the pattern at {place or '/'} looks ahead or back, "
            "which a grammar cannot. Write it without that."
        )
    if version := re.fullmatch("uuid([1-8])", str(result.get("format"))):
        result["format"] = "uuid"
        result["pattern"] = result.get("pattern") or _UUID.replace("V", version[1])
    elif result.get("format") in ("date-time", "time"):
        result.setdefault("pattern", _NO_LEAP_SECOND)
    elif result.get("format") in _ANY_TEXT:
        del result["format"]
    return (
        _without_property_names(result)
        if isinstance(result.get("propertyNames"), Mapping)
        else result
    )


def _exact_numbers(schema: Json, place: str) -> Json:
    """Return bounds that are drawn in to what llguidance holds exactly. Refuse other numbers."""
    drawn_in = {}
    inexact = list(_inexact_numbers([schema.get("const"), schema.get("enum")]))
    for key, outwards in _BOUNDS.items():
        bound = schema.get(key)
        if isinstance(bound, int | float) and abs(bound) > _LARGEST_INTEGER:
            if bound * outwards < 0:
                inexact.append(bound)
            drawn_in[key] = outwards * _LARGEST_INTEGER
    if inexact:
        raise RequestError(
            f"The schema cannot be enforced: the number {inexact[0]} at {place or '/'} has too "
            "many digits to be held exactly. Make it a string."
        )
    return drawn_in


def _inexact_numbers(value: Any) -> Iterator[float]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list):
        for part in value:
            yield from _inexact_numbers(part)
    elif isinstance(value, int | float):
        has_few_digits = isinstance(value, int) or float(f"{value:.{_MOST_DIGITS}g}") == value
        if abs(value) > _LARGEST_INTEGER or not has_few_digits:
            yield value


def _without_property_names(schema: dict[str, Any]) -> dict[str, Any]:
    rest = {key: value for key, value in schema.items() if key != "propertyNames"}
    rules = {k: v for k, v in schema["propertyNames"].items() if k not in ("title", "description")}
    rules = {key: value for key, value in rules.items() if (key, value) != ("type", "string")}
    if not rules:
        return rest
    if not rest.keys() & {"properties", "patternProperties"}:
        values = rest.get("additionalProperties", True)
        closed = {"additionalProperties": False}
        if rules.keys() == {"enum"} and isinstance(rules["enum"], list):
            return rest | closed | {"properties": dict.fromkeys(rules["enum"], values)}
        if rules.keys() == {"pattern"}:
            return rest | closed | {"patternProperties": {rules["pattern"]: values}}
    return schema  # llguidance refuses it by name
