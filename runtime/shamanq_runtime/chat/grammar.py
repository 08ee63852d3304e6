"""The grammar, in llguidance's Lark, of a reply that must follow a schema or call a tool."""

import json
from collections.abc import Callable, Mapping

from ..options import Json, RequestError
from .reply_format import ReplyFormat
from .schemas import enforceable, unwrapped
from .tools import ToolUse

# The spacing is fixed, or a weak model fills its reply with blanks. These options also override
# a schema's own, one of which would let unknown keywords pass.
_OPTIONS = {"whitespace_flexible": False, "item_separator": ", ", "key_separator": ": "}

# Splits markup into the ids of its added tokens, and the texts between them.
SplitMarkup = Callable[[str], list[str | int]]


def grammar_of(
    schema: Json | None,
    use: ToolUse | None,
    reply_format: ReplyFormat,
    split: SplitMarkup,
    *,
    after_reasoning: bool,
) -> str | None:
    """Return the grammar, or None for free text. With a schema and tools, it allows either."""
    is_forced = bool(use and use.is_forced)
    if schema is None and not is_forced:
        return None

    def literal(text: str) -> str:
        parts = split(text)
        return " ".join(json.dumps(p) if isinstance(p, str) else f"<[{p}]>" for p in parts)

    choices = []
    if not is_forced:
        choices.append((reply_format.answer_opener, _json_rule(unwrapped(schema)), ""))
    for name, arguments in use.schemas.items() if use else ():
        before, after = reply_format.call_syntax.around_arguments(name)
        choices.append((before, _json_rule({"type": "object", **arguments}), after))
    either = " | ".join(
        f"{literal(before)} json_{index} {literal(after)}"
        for index, (before, _, after) in enumerate(choices)
    )
    rules = [f"json_{index}: {rule}" for index, (_, rule, _) in enumerate(choices)]
    lead_in = rf"/\n{{1,2}}/? {literal(reply_format.after_reasoning)} " if after_reasoning else ""
    return "\n".join([f"start: {lead_in}({either})", *rules])


def _json_rule(schema: object) -> str:
    try:
        if isinstance(schema, Mapping):
            guided = {**enforceable(schema), "x-guidance": _OPTIONS}
            return f"%json {json.dumps(guided, allow_nan=False)}"
    except (TypeError, ValueError, RecursionError):
        pass
    raise RequestError("A JSON schema must be a JSON object.")
