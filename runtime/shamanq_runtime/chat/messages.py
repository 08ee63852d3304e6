"""Check a caller's messages, and bring them into the one form that all templates start from."""

import json
import re
from collections.abc import Mapping
from itertools import groupby
from typing import Any

from ..options import Json, Messages, RequestError

_SURROGATE = re.compile("[\ud800-\udfff]")


def checked(messages: Messages) -> list[Json]:
    parsed = [_with_parsed_calls(m) if isinstance(m, Mapping) else {} for m in messages]
    has_texts = all(isinstance(m.get(key), str) for m in parsed for key in ("role", "content"))
    if not parsed or not has_texts:
        raise RequestError("Give at least one message, each with a role and a content as text.")
    # Clients cut long results in the middle of a character, and then send them in every request.
    mended = [*map(_as_unicode, parsed[:-1])]
    mended.append(parsed[-1] if parsed[-1]["role"] == "user" else _as_unicode(parsed[-1]))
    return _with_results_in_order(mended)


def _as_unicode(value: Any) -> Any:
    """Replace each half of a surrogate pair by the replacement character."""
    if isinstance(value, str):
        return value if value.isascii() else _SURROGATE.sub("\ufffd", value)
    if isinstance(value, dict):
        return {_as_unicode(key): _as_unicode(inner) for key, inner in value.items()}
    return [*map(_as_unicode, value)] if isinstance(value, list) else value


def _with_parsed_calls(message: Json) -> Json:
    """An empty `tool_calls` is removed: many templates take the key alone for a call."""
    plain = {key: value for key, value in message.items() if key != "tool_calls"}
    try:
        calls = [*map(_parsed_call, message.get("tool_calls") or ())]
    except (KeyError, TypeError, ValueError):
        raise RequestError(
            "Each of a message's tool_calls needs a function, with a name and JSON arguments."
        ) from None
    return {**plain, "content": plain.get("content") or "", "tool_calls": calls} if calls else plain


def _parsed_call(call: Json) -> Json:
    name = call["function"]["name"]
    if not isinstance(name, str):
        raise TypeError(name)
    arguments = _parsed_arguments(call["function"]["arguments"])
    return {"type": "function", **call, "function": {"name": name, "arguments": arguments}}


def _parsed_arguments(arguments: Any) -> dict[str, Any]:
    """Arguments that are no JSON object are kept as text. To refuse them would end the chat."""
    if not isinstance(arguments, str):
        return dict(arguments or {})
    try:
        parsed = json.loads(arguments.strip() or "{}")
    except (ValueError, RecursionError):
        parsed = None
    return parsed if isinstance(parsed, dict) else {"arguments": arguments}


def _with_results_in_order(messages: Messages) -> list[Json]:
    """Most templates show no ids, so only its place tells which call a result belongs to."""
    ordered: list[Json] = []
    calls: list[Json] = []
    for are_results, group in groupby(messages, lambda message: message["role"] == "tool"):
        turns = list(group)
        if are_results:
            ordered += _results_of(calls, turns)
        else:
            ordered += turns
            calling = [turn["tool_calls"] for turn in turns if "tool_calls" in turn]
            calls = [call for of_a_turn in calling for call in of_a_turn] or calls
    return ordered


def _results_of(calls: list[Json], results: list[Json]) -> list[Json]:
    """Sort results by their calls, and add the tool's name, which some templates show."""
    places = {str(call["id"]): place for place, call in enumerate(calls) if call.get("id")}
    own_places = [places.get(str(result.get("tool_call_id"))) for result in results]
    if None in own_places or len(places) < len(calls):
        return results
    by_place = sorted(zip(own_places, results, strict=True), key=lambda pair: pair[0] or 0)
    return [{"name": calls[place or 0]["function"]["name"], **result} for place, result in by_place]
