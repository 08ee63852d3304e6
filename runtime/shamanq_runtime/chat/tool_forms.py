"""How each family of chat templates writes a tool call."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn
from urllib.parse import unquote

Schemas = Mapping[str, Mapping[str, Any]]  # of each tool's arguments, by its name
Calls = list[tuple[str, Any]]

_GEMMA_QUOTE = '<|"|>'
_PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}


@dataclass(frozen=True, slots=True, kw_only=True)
class ToolForm:
    """A forced call has JSON arguments in every form, since only JSON can be held to a schema."""

    openers: tuple[str, ...]
    closer: str | None  # with none, a call goes on to the next opener or to the end
    read: Callable[[str, Schemas], Calls]  # a whole call's text; raises ValueError
    before_arguments: str  # with NAME for the tool's
    after_arguments: str
    is_whole_reply: bool = False


def _loads(text: str) -> Any:
    def refuse(word: str) -> NoReturn:
        raise ValueError(word)

    def finite(number: str) -> float:
        return float(number) if math.isfinite(float(number)) else refuse(number)

    return json.loads(text, parse_constant=refuse, parse_float=finite, strict=False)


def _from_json(text: str) -> Calls:
    found = _loads(text)
    calls = found if isinstance(found, list) else [found]
    if not all(isinstance(call, dict) and isinstance(call.get("name"), str) for call in calls):
        raise ValueError(text)
    return [(call["name"], call.get("arguments", call.get("parameters", {}))) for call in calls]


def _groups(pattern: str, text: str) -> tuple[str, ...]:
    if found := re.fullmatch(pattern, text.strip(), re.DOTALL):
        return found.groups()
    raise ValueError(text)


def _read_tagged_json(text: str, _schemas: Schemas) -> Calls:
    return _from_json(*_groups("<tool_call>(.*)</tool_call>", text))


def _read_bare_json(text: str, _schemas: Schemas) -> Calls:
    return _from_json(text.removeprefix("<|python_tag|>"))


def _read_mistral(text: str, _schemas: Schemas) -> Calls:
    body = text.removeprefix("[TOOL_CALLS]")
    if body.lstrip().startswith("["):
        return _from_json(body)
    name, arguments = _groups(r"([^\[]+)(?:\[CALL_ID\]\w+)?\[ARGS\](.*)", body)
    return [(name.strip(), _loads(arguments))]


def _read_xml(text: str, schemas: Schemas) -> Calls:
    name, body = _groups(r"<tool_call>\s*<function=([^>]+)>(.*)</function>\s*</tool_call>", text)
    if body.lstrip().startswith("{"):
        return [(name, _loads(body))]
    parameter = re.compile(r"<parameter=([^>]+)>\n?(.*?)\n?</parameter>", re.DOTALL)
    if parameter.sub("", body).strip():
        raise ValueError(text)
    schema = schemas.get(name, {})
    return [(name, {key: _typed(own, key, schema) for key, own in parameter.findall(body)})]


def _typed(text: str, key: str, schema: Mapping[str, Any]) -> Any:
    """Strings are written bare, so only the schema tells "3" from 3."""
    try:
        value = _loads(_PYTHON_WORDS.get(text, text))
    except ValueError:
        return text
    owners = (part.get("properties") for part in _parts_of(schema, schema))
    parts = [p for o in owners if isinstance(o, dict) for p in _parts_of(o.get(key), schema)]
    listed = [v for p in parts if isinstance(p.get("enum"), list) for v in p["enum"]]
    listed += [part["const"] for part in parts if "const" in part]
    if text in listed or value in listed:
        return text if text in listed else value
    kinds = str([part.get("type") for part in parts])
    is_open_text = any(
        "string" in str(p.get("type")) and not p.keys() & {"enum", "const"} for p in parts
    )
    is_text = is_open_text or ("string" in kinds and not re.search("integer|number|boolean", kinds))
    return text if is_text and not (value is None and "null" in kinds) else value


def _parts_of(schema: Any, root: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return a schema and all that it is combined from or refers to."""
    parts: list[Mapping[str, Any]] = []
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


def _read_gemma(text: str, _schemas: Schemas) -> Calls:
    name, body = _groups(r"<\|tool_call>call:([^{]+)(.*)<tool_call\|>", text)
    if body.startswith('{"'):
        return [(name, _loads(body))]

    def outside_strings(part: str) -> str:
        part = re.sub(r"(?<=[{,])\s*([^{}\[\],:]+?)\s*:", lambda m: json.dumps(m[1]) + ":", part)
        return re.sub(r"(?<=[:,\[])None(?=[,\]}])", "null", part)

    parts = enumerate(body.split(_GEMMA_QUOTE))
    return [
        (name, _loads("".join(json.dumps(p) if i % 2 else outside_strings(p) for i, p in parts)))
    ]


_QWEN3 = ToolForm(
    openers=("<tool_call>",),
    closer="</tool_call>",
    read=_read_tagged_json,
    before_arguments='<tool_call>\n{"name": "NAME", "arguments": ',
    after_arguments="}\n</tool_call>",
)
_QWEN3_5 = ToolForm(
    openers=("<tool_call>",),
    closer="</tool_call>",
    read=_read_xml,
    before_arguments="<tool_call>\n<function=NAME>\n",
    after_arguments="\n</function>\n</tool_call>",
)
_GEMMA4 = ToolForm(
    openers=("<|tool_call>",),
    closer="<tool_call|>",
    read=_read_gemma,
    before_arguments="<|tool_call>call:NAME",
    after_arguments="<tool_call|>",
)
_MISTRAL = ToolForm(
    openers=("[TOOL_CALLS]",),
    closer=None,
    read=_read_mistral,
    before_arguments="[TOOL_CALLS]NAME[ARGS]",
    after_arguments="",
)
_EARLY_MISTRAL = ToolForm(
    openers=("[TOOL_CALLS]",),
    closer=None,
    read=_read_mistral,
    before_arguments='[TOOL_CALLS] [{"name": "NAME", "arguments": ',
    after_arguments="}]",
)
_LLAMA3 = ToolForm(
    openers=("<|python_tag|>", '{"name"', '{"type": "function"'),
    closer=None,
    read=_read_bare_json,
    before_arguments='{"name": "NAME", "parameters": ',
    after_arguments="}",
    is_whole_reply=True,
)
# Under a template that knows no tools.
PLAIN = ToolForm(
    openers=('{"name"',),
    closer=None,
    read=_read_bare_json,
    before_arguments='{"name": "NAME", "arguments": ',
    after_arguments="}",
    is_whole_reply=True,
)

# The first form whose marks are all in a template is that template's.
_MARKS = (
    (("<tool_call>", "<function="), _QWEN3_5),
    (("<tool_call>", '"arguments":'), _QWEN3),
    (("<|tool_call>",), _GEMMA4),
    (("[TOOL_CALLS]", "[ARGS]"), _MISTRAL),
    (("[TOOL_CALLS]",), _EARLY_MISTRAL),
    (("<|start_header_id|>", '"parameters":'), _LLAMA3),
)

# Tokenizers may count these as special, but a reader needs them.
MARKERS = (
    *("<tool_call>", "</tool_call>", "<|tool_call>", "<tool_call|>", _GEMMA_QUOTE),
    *("[TOOL_CALLS]", "[CALL_ID]", "[ARGS]", "<|python_tag|>"),
)


def form_of(template: str) -> ToolForm | None:
    template = template.replace('\\"', '"')
    return next((form for marks, form in _MARKS if all(m in template for m in marks)), None)
