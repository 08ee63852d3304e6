"""The tools of one request: what the template is told, and what the reply may or must call."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from ..options import Json, Options, RequestError
from .call_stream import Schemas

_NAME = re.compile(r"[\w.:-]{1,128}")
_NO_ARGUMENTS = {"type": "object", "properties": {}, "additionalProperties": False}


@dataclass(frozen=True, slots=True)
class ToolUse:
    offered: list[Json]
    schemas: Schemas  # of those that may be called
    is_forced: bool


def tool_use(options: Options) -> ToolUse | None:
    """Return None if no tool may be called."""
    offered = [*map(_checked, options.get("tools") or ())]
    schemas = {tool["function"]["name"]: tool["function"]["parameters"] for tool in offered}
    match choice := options.get("tool_choice") or "auto":
        case "none":
            return None
        case "auto":
            return ToolUse(offered, schemas, False) if offered else None
        case "required" if offered:
            return ToolUse(offered, schemas, True)
        case {"function": {"name": str(name)}} if name in schemas:
            return ToolUse(offered, {name: schemas[name]}, True)
        case {"allowed_tools": {"mode": "auto" | "required" as mode, "tools": list(named)}}:
            allowed = {name: schemas[name] for name in map(_name_of, named) if name in schemas}
            if allowed and all(_name_of(tool) in allowed for tool in named):
                return ToolUse(offered, allowed, mode == "required")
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
