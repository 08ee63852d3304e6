"""How each family of chat templates writes a tool call."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn
from urllib.parse import unquote

from ..generation.text_stream import certain_length

Schemas = Mapping[str, Mapping[str, Any]]  # of each tool's arguments, by its name
Calls = list[tuple[str, Any]]
Begun = tuple[str, str] | None  # a tool's name, and the start of its arguments as JSON

_GEMMA_QUOTE = '<|"|>'
_PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}
_PARAMETER = re.compile(r"<parameter=([^>]+)>\n?(.*?)\n?</parameter>", re.DOTALL)
_BEGUN_JSON = (
    r'[^{]*\{\s*(?:"type":\s*"function",\s*)?"name":\s*"([^"]+)",'
    r'\s*"(?:arguments|parameters)":\s*(\{.*)'
)


@dataclass(frozen=True, slots=True, kw_only=True)
class ToolForm:
    """One family's syntax for a tool call.

    A forced call has JSON arguments in every form, since only JSON can be held to a schema.
    """

    openers: tuple[str, ...]
    closer: str | None  # with none, a call goes on to the next opener or to the end
    read: Callable[[str, Schemas], Calls]  # a whole call's text; raises ValueError
    begun: Callable[[str, Schemas], Begun]  # reads a call that is still being written
    before_arguments: str  # with NAME for the tool's
    after_arguments: str
    is_whole_reply: bool = False


def loads(text: str) -> Any:
    """Parse JSON, and refuse NaN and infinities."""

    def refuse(word: str) -> NoReturn:
        raise ValueError(word)

    def finite(number: str) -> float:
        return float(number) if math.isfinite(float(number)) else refuse(number)

    return json.loads(text, parse_constant=refuse, parse_float=finite, strict=False)


def _from_json(text: str) -> Calls:
    parsed = loads(text)
    calls = parsed if isinstance(parsed, list) else [parsed]
    if not all(isinstance(call, dict) and isinstance(call.get("name"), str) for call in calls):
        raise ValueError(text)
    return [(call["name"], call.get("arguments", call.get("parameters", {}))) for call in calls]


def _groups(pattern: str, text: str) -> tuple[str, ...]:
    if match := re.fullmatch(pattern, text.strip(), re.DOTALL):
        return match.groups()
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
    return [(name.strip(), loads(arguments))]


def _read_xml(text: str, schemas: Schemas) -> Calls:
    name, body = _groups(r"<tool_call>\s*<function=([^>]+)>(.*)</function>\s*</tool_call>", text)
    if body.lstrip().startswith("{"):
        return [(name, loads(body))]
    if _PARAMETER.sub("", body).strip():
        raise ValueError(text)
    schema = schemas.get(name, {})
    return [
        (name, {key: _typed(argument, key, schema) for key, argument in _PARAMETER.findall(body)})
    ]


def _typed(text: str, key: str, schema: Mapping[str, Any]) -> Any:
    """Parse an argument of the XML form. Strings are bare, so only the schema tells "3" from 3."""
    try:
        value = loads(_PYTHON_WORDS.get(text, text))
    except ValueError:
        return text
    parts = _schemas_of(key, schema)
    listed = [v for part in parts if isinstance(part.get("enum"), list) for v in part["enum"]]
    listed += [part["const"] for part in parts if "const" in part]
    if text in listed or value in listed:
        return text if text in listed else value
    kinds = str([part.get("type") for part in parts])
    is_only_text = "string" in kinds and not re.search("integer|number|boolean", kinds)
    is_text = is_only_text or _takes_any_text(parts)
    return text if is_text and not (value is None and "null" in kinds) else value


def _schemas_of(key: str, schema: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return every schema that applies to one property of an object."""
    owners = [part.get("properties") for part in _parts_of(schema, schema)]
    properties = [owner.get(key) for owner in owners if isinstance(owner, dict)]
    return [part for one in properties for part in _parts_of(one, schema)]


def _takes_any_text(parts: list[Mapping[str, Any]]) -> bool:
    return any("string" in str(p.get("type")) and not p.keys() & {"enum", "const"} for p in parts)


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
    return [(name, loads(_gemma_as_json(body)))]


def _gemma_as_json(body: str) -> str:
    """Translate Gemma's arguments into JSON. A string that the text leaves open stays open."""
    if body.startswith('{"'):
        return body

    def outside_strings(part: str) -> str:
        part = re.sub(r"(?<=[{,])\s*([^{}\[\],:]+?)\s*:", lambda m: json.dumps(m[1]) + ":", part)
        return re.sub(r"(?<=[:,\[])None(?=[,\]}])", "null", part)

    parts = body.split(_GEMMA_QUOTE)
    text = "".join(json.dumps(p) if i % 2 else outside_strings(p) for i, p in enumerate(parts))
    return text if len(parts) % 2 else text[:-1]


def _name_and_rest(pattern: str, text: str) -> Begun:
    match = re.match(pattern, text, re.DOTALL)
    return (match[1], match[2]) if match else None


def _begun_json(text: str, _schemas: Schemas) -> Begun:
    return _name_and_rest(_BEGUN_JSON, text)


def _begun_mistral(text: str, schemas: Schemas) -> Begun:
    pattern = r"\[TOOL_CALLS\]\s*([^\[\s]+)\s*(?:\[CALL_ID\]\w+)?\[ARGS\]\s*(\{.*)"
    return _name_and_rest(pattern, text) or _begun_json(text, schemas)


def _begun_gemma(text: str, _schemas: Schemas) -> Begun:
    certain = text[: certain_length(text, [_GEMMA_QUOTE])]
    begun = _name_and_rest(r"<\|tool_call>call:([^{]+)(\{.*)", certain)
    return begun and (begun[0], _gemma_as_json(begun[1]))


def _begun_xml(text: str, schemas: Schemas) -> Begun:
    begun = _name_and_rest(r"<tool_call>\s*<function=([^>]+)>\s*([{<].*)", text)
    if begun is None or begun[1].startswith("{"):
        return begun
    name, body = begun
    schema = schemas.get(name, {})
    members = []
    end = 0
    for whole in _PARAMETER.finditer(body):
        members.append(json.dumps({whole[1]: _typed(whole[2], whole[1], schema)})[1:-1])
        end = whole.end()
    if started := _name_and_rest(r"\s*<parameter=([^>]+)>\n?(.*)", body[end:]):
        key, value = started
        value = value[: certain_length(value, ["\n</parameter>", "</parameter>"])]
        # A short text may yet turn out to be None.
        if len(value) > len("False") and _takes_any_text(_schemas_of(key, schema)):
            members.append(json.dumps({key: value})[1:-2])
    return name, "{" + ",".join(members)


_QWEN3 = ToolForm(
    openers=("<tool_call>",),
    closer="</tool_call>",
    read=_read_tagged_json,
    begun=_begun_json,
    before_arguments='<tool_call>\n{"name": "NAME", "arguments": ',
    after_arguments="}\n</tool_call>",
)
_QWEN3_5 = ToolForm(
    openers=("<tool_call>",),
    closer="</tool_call>",
    read=_read_xml,
    begun=_begun_xml,
    before_arguments="<tool_call>\n<function=NAME>\n",
    after_arguments="\n</function>\n</tool_call>",
)
_GEMMA4 = ToolForm(
    openers=("<|tool_call>",),
    closer="<tool_call|>",
    read=_read_gemma,
    begun=_begun_gemma,
    before_arguments="<|tool_call>call:NAME",
    after_arguments="<tool_call|>",
)
_MISTRAL = ToolForm(
    openers=("[TOOL_CALLS]",),
    closer=None,
    read=_read_mistral,
    begun=_begun_mistral,
    before_arguments="[TOOL_CALLS]NAME[ARGS]",
    after_arguments="",
)
_EARLY_MISTRAL = ToolForm(
    openers=("[TOOL_CALLS]",),
    closer=None,
    read=_read_mistral,
    begun=_begun_mistral,
    before_arguments='[TOOL_CALLS] [{"name": "NAME", "arguments": ',
    after_arguments="}]",
)
_LLAMA3 = ToolForm(
    openers=("<|python_tag|>", '{"name"', '{"type": "function"'),
    closer=None,
    read=_read_bare_json,
    begun=_begun_json,
    before_arguments='{"name": "NAME", "parameters": ',
    after_arguments="}",
    is_whole_reply=True,
)
# For a template that knows no tools.
PLAIN = ToolForm(
    openers=('{"name"',),
    closer=None,
    read=_read_bare_json,
    begun=_begun_json,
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
