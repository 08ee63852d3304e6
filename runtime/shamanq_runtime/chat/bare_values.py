"""Give its type to an argument that has no quotes. Only the tool's schema tells "3" from 3."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import unquote

from ..options import Json
from .cursor import NoMatchError
from .literals import PLAIN_LITERALS


def typed(text: str, key: str, schema: Json) -> Any:
    """Return the value of the argument `key`. `schema` is that of all the tool's arguments."""
    try:
        value = PLAIN_LITERALS.parse(text)
    except NoMatchError:
        return text
    parts = _schemas_of(key, schema)
    listed = [v for part in parts if isinstance(part.get("enum"), list) for v in part["enum"]]
    listed += [part["const"] for part in parts if "const" in part]
    if text in listed or value in listed:
        return text if text in listed else value
    kinds = _kinds_of(parts)
    is_only_text = "string" in kinds and not re.search("integer|number|boolean", kinds)
    is_text = is_only_text or _takes_any_text(parts)
    return text if is_text and not (value is None and "null" in kinds) else value


def is_always_text(key: str, schema: Json) -> bool:
    """Say whether `typed` keeps every text of this argument as it is."""
    parts = _schemas_of(key, schema)
    lists_values = any(part.keys() & {"enum", "const"} for part in parts)
    return _takes_any_text(parts) and not lists_values and "null" not in _kinds_of(parts)


def _kinds_of(parts: list[Json]) -> str:
    return str([part.get("type") for part in parts])


def _takes_any_text(parts: list[Json]) -> bool:
    return any("string" in str(p.get("type")) and not p.keys() & {"enum", "const"} for p in parts)


def _schemas_of(key: str, schema: Json) -> list[Json]:
    """Return every schema that applies to one property of an object."""
    owners = [part.get("properties") for part in _parts_of(schema, schema)]
    properties = [owner.get(key) for owner in owners if isinstance(owner, dict)]
    return [part for one in properties for part in _parts_of(one, schema)]


def _parts_of(schema: Any, root: Json) -> list[Json]:
    """Return a schema and all that it is combined from or refers to."""
    parts: list[Json] = []
    waiting = [schema]
    while waiting:
        part = waiting.pop()
        if not isinstance(part, Mapping) or any(part is seen for seen in parts):
            continue
        parts.append(part)
        for combined in map(part.get, ("anyOf", "oneOf", "allOf")):
            waiting += combined if isinstance(combined, list) else []
        if isinstance(path := part.get("$ref"), str):
            target: Any = root
            for step in unquote(path).split("/")[1:]:
                step = step.replace("~1", "/").replace("~0", "~")
                target = target.get(step) if isinstance(target, Mapping) else None
            waiting.append(target)
    return parts
