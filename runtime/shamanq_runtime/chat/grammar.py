"""The grammar, in llguidance's Lark, of a reply that must follow a schema or call a tool."""

import json
import re
from collections.abc import Callable, Mapping

from ..options import Json, RequestError
from .schemas import enforceable, unwrapped
from .tool_forms import MARKERS
from .tools import ToolUse

# The spacing is fixed, or a weak model fills its reply with blanks. These options also override
# a schema's own, one of which would let unknown keywords pass.
_OPTIONS = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}
_MARKER = re.compile(f"({'|'.join(map(re.escape, MARKERS))})")


def grammar_of(
    schema: Json | None,
    use: ToolUse | None,
    id_of: Callable[[str], int | None],
    *,
    after_reasoning: bool,
) -> str | None:
    """Return the grammar, or None for free text. With a schema and tools, it allows either."""
    is_forced = bool(use and use.is_forced)
    if schema is None and not is_forced:
        return None

    def literal(text: str) -> str:
        """Write a text in Lark. A marker that is one token must be named by its id."""
        parts = []
        for part in filter(None, _MARKER.split(text)):
            token = id_of(part) if part in MARKERS else None
            parts.append(json.dumps(part) if token is None else f"<[{token}]>")
        return " ".join(parts)

    choices = [] if is_forced else [("", _json_rule(unwrapped(schema)), "")]
    for name, arguments in use.schemas.items() if use else ():
        assert use
        before = use.form.before_arguments.replace("NAME", name)
        after = use.form.after_arguments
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
