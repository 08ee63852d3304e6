"""The tools of one request: what the template is told, and what the reply may or must call."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from ..options import Json, Messages, Options, RequestError
from .tool_forms import PLAIN, Schemas, ToolForm

_NAME = re.compile(r"[\w.:-]{1,128}")
_AFTER_A_RESULT = "Now tell me the answer to my question, in a sentence."
_OFFERED = (
    "Answer only with a JSON call to the right tool, if there is one: "
    '{"name": ..., "arguments": {...}}'
)
_NO_ARGUMENTS = {"type": "object", "properties": {}, "additionalProperties": False}


@dataclass(frozen=True, slots=True)
class ToolUse:
    form: ToolForm
    offered: list[Json]
    schemas: Schemas  # of those that may be called
    is_forced: bool


def tool_use(options: Options, form: ToolForm | None) -> ToolUse | None:
    """Return None if no tool may be called. `form` is the template's, if it has one."""
    offered = [*map(_checked, options.get("tools") or ())]
    schemas = {tool["function"]["name"]: tool["function"]["parameters"] for tool in offered}
    match choice := options.get("tool_choice") or "auto":
        case "none":
            return None
        case "auto":
            return ToolUse(form or PLAIN, offered, schemas, False) if offered else None
        case "required" if offered:
            return ToolUse(form or PLAIN, offered, schemas, True)
        case {"function": {"name": str(name)}} if name in schemas:
            return ToolUse(form or PLAIN, offered, {name: schemas[name]}, True)
        case {"allowed_tools": {"mode": "auto" | "required" as mode, "tools": list(named)}}:
            allowed = {name: schemas[name] for name in map(_name_of, named) if name in schemas}
            if allowed and all(_name_of(tool) in allowed for tool in named):
                return ToolUse(form or PLAIN, offered, allowed, mode == "required")
    raise RequestError(
        "tool_choice must be 'none', 'auto', or, with tools, 'required' or functions among them; "
        f"not {choice!r}."
    )


def _name_of(tool: object) -> str:
    match tool:
        case {"function": {"name": str(name)}}:
            return name
    return ""


def _checked(tool: object) -> Json:
    """Check a tool, and fill in the fields that templates take for granted."""
    match tool:
        case {"type": "function", "function": {"name": str(name)} as function} if _NAME.fullmatch(
            name
        ):
            whole = {**function, "description": function.get("description") or ""}
            whole["parameters"] = function.get("parameters") or _NO_ARGUMENTS
            if isinstance(whole["parameters"], Mapping):
                return {"type": "function", "function": whole}
    raise RequestError(
        "Each of tools must be {'type': 'function', 'function': {'name': ..., 'parameters': ...}}, "
        "with a name of up to 128 letters, digits and _.:-"
    )


def with_parsed_calls(message: Json) -> dict[str, Any]:
    """Parse the arguments of a message's calls, since templates want them as objects.

    An empty `tool_calls` is removed: many templates take the key alone for a call.
    """
    plain = {key: value for key, value in message.items() if key != "tool_calls"}
    try:
        calls = [
            {**call, "function": {"name": f["name"], "arguments": _parsed(f["arguments"])}}
            for call in message.get("tool_calls") or ()
            for f in [call["function"]]
        ]
    except (KeyError, TypeError, ValueError, RecursionError):
        raise RequestError(
            "Each of a message's tool_calls needs a function, with a name and JSON arguments."
        ) from None
    return {**plain, "content": plain.get("content") or "", "tool_calls": calls} if calls else plain


def _parsed(arguments: Any) -> dict[str, Any]:
    if not isinstance(arguments, str):
        return dict(arguments)
    try:
        return dict(json.loads(arguments or "{}"))
    except json.JSONDecodeError:
        if arguments.startswith("{"):  # a streamed call that broke off, which the client sent back
            return {}
        raise


def as_plain_turns(messages: Messages, use: ToolUse | None) -> list[Json]:
    """Rewrite tools, calls and results as plain text, for a template that knows no tools.

    A turn's text does not depend on later turns, so that a chat's prompt stays cached.
    """
    turns: list[dict[str, Any]] = []
    for is_result, group in groupby(messages, lambda message: message["role"] == "tool"):
        if is_result:
            results = "\n".join(f"Result: {message['content']}" for message in group)
            turns.append({"role": "user", "content": f"{results}\n\n{_AFTER_A_RESULT}"})
        else:
            turns += map(_without_calls, group)
    if use:
        first = next((turn for turn in turns if turn["role"] == "user"), turns[0])
        described = "\n".join(_described(tool["function"]) for tool in use.offered)
        first["content"] += f"\n\nTools:\n{described}\n\n{_OFFERED}"
    return list(turns)


def _described(function: Json) -> str:
    """Describe a tool in prose. A small model would copy a JSON object, which reads as a call."""
    about = str(function["description"]).removesuffix(".")
    schema = json.dumps(function["parameters"], ensure_ascii=False)
    return f"{function['name']}: {about}. Arguments: {schema}"


def _without_calls(message: Json) -> dict[str, Any]:
    """Put a message's calls into words. A small model would copy JSON into its next reply."""
    calls = [_in_words(**call["function"]) for call in message.get("tool_calls", ())]
    turn = {key: value for key, value in message.items() if key != "tool_calls"}
    return turn | {"content": "\n".join(filter(None, [turn["content"], *calls]))}


def _in_words(name: str, arguments: Json) -> str:
    values = [f"{key} {json.dumps(value, ensure_ascii=False)}" for key, value in arguments.items()]
    details = f", with {', '.join(values)}" if values else ""
    return f"Let me ask the tool {name}{details}."
