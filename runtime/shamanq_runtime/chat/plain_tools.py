"""Tools, calls and results as plain turns, for a template that knows none of them."""

from itertools import groupby
from typing import Any

from ..options import Json, Messages
from .call_syntax import CallSyntax
from .literals import as_json

_AFTER_A_RESULT = "Now tell me the answer to my question, in a sentence."
_OFFERED = (
    "Answer only with a JSON call to the right tool, if there is one: "
    '{"name": ..., "arguments": {...}}'
)


def as_plain_turns(messages: Messages, tools: list[Json] | None) -> list[Json]:
    """A turn's text does not depend on later turns, so that a chat's prompt stays cached."""
    turns: list[dict[str, Any]] = []
    for is_result, group in groupby(messages, lambda message: message["role"] == "tool"):
        if is_result:
            results = "\n".join(f"Result: {message['content']}" for message in group)
            turns.append({"role": "user", "content": f"{results}\n\n{_AFTER_A_RESULT}"})
        else:
            turns += map(_without_calls, group)
    if tools:
        first = next((turn for turn in turns if turn["role"] == "user"), turns[0])
        first["content"] += f"\n\n{_listed(tools)}\n\n{_OFFERED}"
    return list(turns)


def tools_as_system_message(tools: list[Json], syntax: CallSyntax) -> Json:
    """For a template that writes calls, and leaves it to its caller to describe the tools."""
    example = syntax.write([("TOOL_NAME", {"ARGUMENT": "VALUE"})])
    return {"role": "system", "content": f"{_listed(tools)}\n\nTo call a tool, write:\n{example}"}


def _listed(tools: list[Json]) -> str:
    """Describe tools in prose. A small model would copy a JSON object, which reads as a call."""
    lines = ["Tools:"]
    for function in (tool["function"] for tool in tools):
        about = str(function["description"]).removesuffix(".")
        lines.append(f"{function['name']}: {about}. Arguments: {as_json(function['parameters'])}")
    return "\n".join(lines)


def _without_calls(message: Json) -> dict[str, Any]:
    """Put a message's calls into words. A small model would copy JSON into its next reply."""
    calls = [_in_words(**call["function"]) for call in message.get("tool_calls", ())]
    turn = {key: value for key, value in message.items() if key != "tool_calls"}
    return turn | {"content": "\n".join(filter(None, [turn["content"], *calls]))}


def _in_words(name: str, arguments: Json) -> str:
    values = [f"{key} {as_json(value)}" for key, value in arguments.items()]
    details = f", with {', '.join(values)}" if values else ""
    return f"Let me ask the tool {name}{details}."
