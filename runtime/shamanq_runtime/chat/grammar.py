"""The grammar, in llguidance's Lark, of a reply that must follow a schema or call a tool."""

import json
import re
from collections.abc import Callable, Mapping

from ..options import Json, RequestError
from .schemas import enforceable, unwrapped
from .tool_forms import MARKERS
from .tools import ToolUse

# Fixed spacing, or a weak model fills its reply with blanks. It also outranks a schema's own
# options, one of which would let unknown keywords pass.
_OPTIONS = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
_MARKER = re.compile(f"({'|'.join(map(re.escape, MARKERS))})")


def grammar_of(
    schema: Json | None,
    use: ToolUse | None,
    id_of: Callable[[str], int | None],
    *,
    after_reasoning: bool,
) -> str | None:
    """With a schema and tools to choose from, the reply may be either."""
    is_forced = bool(use and use.is_forced)
    if schema is None and not is_forced:
        return None

    def literal(text: str) -> str:
        parts = [(part, id_of(part) if part in MARKERS else None) for part in _MARKER.split(text)]
        return " ".join(json.dumps(p) if i is None else f"<[{i}]>" for p, i in parts if p)

    choices = [] if is_forced else [("", _json_rule(unwrapped(schema)), "")]
    for name, arguments in use.schemas.items() if use else ():
        assert use
        before, after = use.form.before_arguments.replace("NAME", name), use.form.after_arguments
        choices.append(
            (literal(before), _json_rule({"type": "object", **arguments}), literal(after))
        )
    either = " | ".join(
        f"{before} json_{i} {after}" for i, (before, _, after) in enumerate(choices)
    )
    rules = [f"json_{i}: {rule}" for i, (_, rule, _) in enumerate(choices)]
    space = r"/\n{1,2}/? " if after_reasoning else ""
    return "\n".join([f"start: {space}({either})", *rules])


def _json_rule(schema: object) -> str:
    try:
        if isinstance(schema, Mapping):
            guided = {**enforceable(schema), "x-guidance": _OPTIONS}
            return f"%json {json.dumps(guided, allow_nan=False)}"
    except (TypeError, ValueError, RecursionError):
        pass
    raise RequestError("A JSON schema must be a JSON object.")
