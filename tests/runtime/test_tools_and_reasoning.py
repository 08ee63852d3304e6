"""Tool calls and reasoning, in the syntax that each template shows."""

import json
import re
from functools import cache

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shamanq_formats import ShamanQError
from shamanq_runtime import load
from shamanq_runtime.chat.chat_format import ChatFormat
from shamanq_runtime.chat.reader import ReplyReader
from shamanq_runtime.results import gather
from tests import tiny
from tests.runtime.templates import TEMPLATES, WITH_CALLS, file_with
from tests.scripted import ids_of, scripted
from tools import check_templates

SCHEMA = {
    "type": "object",
    "properties": {
        "city": {"type": "string", "description": "Where", "maxLength": 60},
        "zip": {"type": "string", "description": "Its code", "maxLength": 5},
        "days": {"type": "integer", "description": "How long", "minimum": 1, "maximum": 9},
    },
    "required": ["city", "days"],
    "additionalProperties": False,
}
TOOLS = [
    {
        "type": "function",
        "function": {"name": "weather", "description": "Sky", "parameters": SCHEMA},
    },
    {"type": "function", "function": {"name": "now"}},
]
ARGUMENTS = dict(
    city='Zü"rich, {a: 1}\n</tool_call>', zip="123", days=3, hot=True, of={"k": [1.5, "a", None]}
)
ASKING = [{"role": "user", "content": "Weather?"}]


@cache
def format_of(name, response_template=None):
    return ChatFormat(
        TEMPLATES[name],
        special_tokens={"bos_token": tiny.END},
        end_tokens=[tiny.END],
        response_template=response_template and json.loads(response_template),
    )


def calling(arguments):
    return {
        "id": "abcdefghi",
        "type": "function",
        "function": {"name": "weather", "arguments": arguments},
    }


@pytest.mark.parametrize("family", WITH_CALLS)
def test_the_tool_for_real_templates_passes_each_syntax(family):
    source = TEMPLATES[family].replace(tiny.END, check_templates.END)
    chat_format = check_templates.format_of(source)
    assert chat_format.reply.renders_calls
    assert check_templates.failures_of(chat_format) == []


@pytest.mark.parametrize("family", WITH_CALLS)
def test_what_the_template_writes_is_read_back(tmp_path, family):
    path, tokenizer = file_with(tmp_path, family)
    is_rich = family != "bare"  # it takes several calls, and keeps reasoning
    written_calls = [ARGUMENTS, {"city": "Rome", "days": 1}][: 1 + is_rich]
    turn = dict(
        role="assistant",
        content="",
        reasoning_content="Let me see.",
        thinking="Let me see.",
        tool_calls=[*map(calling, written_calls)],
    )
    render = dict(tools=TOOLS[:1], tokenize=False, enable_thinking=True)
    prompt = tokenizer.apply_chat_template(ASKING, add_generation_prompt=True, **render)
    whole = tokenizer.apply_chat_template([*ASKING, turn], **render)
    assert whole.startswith(prompt)
    written = whole[len(prompt) :]
    model, engine = scripted(path, tokenizer.encode(written), 4096)
    engine.chunk = 4096
    pieces = list(model.stream(ASKING, tools=TOOLS[:1], thinking=True))
    reply, deltas = gather(pieces), [delta for piece in pieces for delta in piece.tool_call_deltas]
    streamed = [
        "".join(d.arguments for d in deltas if d.id == call.id) for call in reply.tool_calls
    ]
    assert [*map(json.loads, streamed)] == written_calls and len({d.id for d in deltas}) == len(
        written_calls
    )
    assert "{" in [delta.arguments for delta in deltas[1:]]  # from inside the city's name
    assert engine.calls[0][0] == tokenizer.encode(prompt)
    assert [(call.name, call.arguments) for call in reply.tool_calls] == [
        ("weather", a) for a in written_calls
    ]
    assert (reply.text, reply.finish_reason) == ("", "tool_calls")
    assert reply.reasoning_content == ("Let me see." if is_rich else "")


@pytest.mark.parametrize("family", [*WITH_CALLS, "described", "no tools", "no results"])
def test_a_random_model_makes_a_valid_forced_call_and_is_shown_its_result(tmp_path, family):
    path, tokenizer = file_with(tmp_path, family)
    named = {"type": "function", "function": {"name": "weather"}}
    reply = load(path).chat(ASKING, tools=TOOLS, tool_choice=named, seed=0, max_tokens=400)
    (call,) = reply.tool_calls
    jsonschema.validate(call.arguments, SCHEMA)
    assert (call.name, reply.text, reply.finish_reason) == ("weather", "", "tool_calls")
    model, engine = scripted(path, "a", 4096)
    turn = dict(role="assistant", content=None, tool_calls=[calling('{"city": "Oslo", "days": 2}')])
    model.chat(
        [*ASKING, turn, dict(role="tool", tool_call_id="abcdefghi", content="Snow")],
        tools=TOOLS,
        max_tokens=1,
    )
    prompt = tokenizer.decode([token for ids, _ in engine.calls for token in ids])
    assert "Oslo" in prompt and "Snow" in prompt


def test_a_template_with_no_tools_is_told_of_them_and_may_call_or_answer(chat_file):
    model, engine = scripted(chat_file, "Sunny" + tiny.END, 4096)
    engine.chunk = 4096
    reply = model.chat(ASKING, tools=TOOLS)
    assert (reply.text, reply.tool_calls) == ("Sunny", [])
    assert "weather: Sky" in tiny.tokenizer_of().decode(engine.calls[0][0])
    engine.reply, engine.calls = ids_of('{"name": "now", "arguments": {}}' + tiny.END), []
    assert [call.name for call in model.chat(ASKING, tools=TOOLS).tool_calls] == ["now"]
    turn = dict(role="assistant", content=None, tool_calls=[calling('{"city": "Oslo"}')])
    prompt = model._generator.prompter.prompt(
        [*ASKING, turn, dict(role="tool", content="Snow")], dict(tools=TOOLS)
    )
    asked, rest = tiny.tokenizer_of().decode(prompt.ids).split("assistant", 1)
    assert "weather: Sky" in asked and "{" not in rest  # there is no call to copy


@pytest.mark.parametrize(
    ("schema", "text", "value"),
    [
        ({"$ref": "#/$defs/Version"}, "3.10", "3.10"),
        ({"oneOf": [{"$ref": "#/$defs/Version"}, {"type": "null"}]}, "3.10", "3.10"),
        ({"oneOf": [{"$ref": "#/$defs/Version"}, {"type": "null"}]}, "None", None),
        ({"allOf": [{"$ref": "#/$defs/Loop"}, {"type": "string"}]}, "007.5e1", "007.5e1"),
        ({"anyOf": [{"$ref": "#/$defs/Version"}, {"type": "integer"}]}, "4", 4),
        ({"const": "true"}, "true", "true"),
        ({"type": "number"}, "3.10", 3.1),
        ({"type": "number"}, "1e999", "1e999"),
    ],
)
def test_a_bare_argument_is_typed_by_its_whole_schema(schema, text, value):
    defined = {
        "Version": {"type": "string", "enum": ["3.9", "3.10"]},
        "Loop": {"$ref": "#/$defs/Loop"},
    }
    call = f"<tool_call><function=f><parameter=x>\n{text}\n</parameter></function></tool_call>"
    schemas = {"f": {"$defs": defined, "properties": {"x": schema}}}
    reader = ReplyReader(format_of("elements").reply, schemas)
    assert [call.arguments for call in reader.push(call, last=True).calls] == [{"x": value}]


def test_a_call_in_reasoning_counts_only_if_that_never_closes():
    call = '<tool_call>{"name": "now", "arguments": {}}</tool_call>'
    assert read("tagged", f"<think>I need it. {call}")[1:] == ("", ["now"])
    assert read("tagged", f"<think>Not {call}</think>No.")[1:] == ("No.", [])


def test_stops_apply_to_the_answer_and_not_to_the_reasoning(chat_file):
    model, _ = scripted(chat_file, "<think>One. Two.</think>Three. Four" + tiny.END)
    reply = model.chat("Count", stop=".")
    assert (reply.reasoning_content, reply.text) == ("One. Two.", "Three")


def parts_of(family, text, prompt="", response_template=None):
    reply_format = format_of(family, response_template).reply
    schemas = {"weather": SCHEMA, "now": {}}
    reader = ReplyReader(reply_format, schemas, open_reasoning=reply_format.open_reasoning(prompt))
    return [reader.push(letter, last=at == len(text)) for at, letter in enumerate(text, 1)]


def read(*arguments, **options):
    parts = parts_of(*arguments, **options)
    return (
        "".join(p.reasoning for p in parts),
        "".join(p.text for p in parts),
        [c.name for p in parts for c in p.calls],
    )


@pytest.mark.parametrize(
    "text",
    [
        '<tool_call>{"name": "now", "argu',
        '<tool_call>{"name": "unknown", "arguments": {}}</tool_call>',
        '<tool_call>{"name": "now", "function": "weather"}</tool_call>',
        '<tool_call>{"name": "now", "arguments": 3}</tool_call> and on',
        ' Say {"name": "now", "parameters": {}} or <think>no</think> <tool_ \n',
        '{"name": "Ada", "age": 36}',
    ],
)
@pytest.mark.parametrize("family", ["tagged", "bare"])
def test_what_is_no_call_stays_text(family, text):
    assert read(family, text) == ("", text, [])


def test_text_and_reasoning_around_calls():
    call = '{"name": "now", "arguments": {}}'
    text = f"A <b\n</think>\n\nLooking.\n<tool_call>{call}</tool_call>\n"
    assert read("tagged", text, prompt="<think>") == ("A <b", "Looking.", ["now"])
    assert read("list", f"[ACTIONS] [{call}, {call}]") == ("", "", ["now", "now"])
    assert read("no tools", "<think>\nCut sh") == ("Cut sh", "", [])
    assert read("described", f"<tool_call>\n{call}\n</tool_call>") == ("", "", ["now"])
    channels = "<|lane|>analysis<|text|>Add.<|stop|><|lane|>final<|text|>It is 42."
    assert read("channels", channels) == ("Add.", "It is 42.", [])


@pytest.mark.parametrize("tag", ["<|tool_call|>", "<tool_call>"])
def test_a_described_tag_is_read_with_its_bars_and_without(tag):
    calls = '[{"arguments": {}, "name": "now"}]'
    assert read("described list", tag + calls) == ("", "", ["now"])


@pytest.mark.parametrize("function", ['"now"', '{"name": "now", "arguments": {}}'])
def test_a_call_may_repeat_its_name_or_itself_as_its_function(function):
    text = f'<tool_call>{{"name": "now", "function": {function}}}</tool_call>'
    assert read("tagged", text) == ("", "", ["now"])


def test_a_declared_response_template_is_followed():
    fields = {
        "thinking": {"open": "<<mull>>", "close": "<<mulled>>"},
        "tool_calls": {
            "open": "<<use>>",
            "close": "<<used>>",
            "content": "json",
            "repeats": True,
            "transform": {"type": "function", "function": "{content}"},
        },
    }
    text = '<<mull>>Hm<<mulled>><<use>>{"name": "now", "arguments": {}}<<used>>'
    declared = json.dumps({"fields": fields})
    assert read("tagged", text, response_template=declared) == ("Hm", "", ["now"])
    assert read("tagged", text) == ("", text, [])


@pytest.mark.parametrize("family", TEMPLATES)
def test_nothing_that_a_message_holds_is_lost_and_results_follow_their_calls(tmp_path, family):
    prompter = load(file_with(tmp_path, family)[0])._generator.prompter
    calls = [calling({"city": f"word{i}"}) | {"id": f"call{i}"} for i in (3, 4)]
    chat = [
        dict(role="system", content="word0"),
        dict(role="user", name="word1", content="Weather?"),
        dict(role="assistant", content="word2", tool_calls=calls),
        dict(role="tool", tool_call_id="call4", content="word6"),
        dict(role="tool", tool_call_id="call3", content="word5"),
    ]
    prompt = prompter.text(chat, {"tools": TOOLS})
    assert sorted(re.findall(r"word(\d)", prompt)) == list("0123456")
    assert prompt.index("word5") < prompt.index("word6") and "Sky" in prompt


def test_a_template_that_shows_only_content_keeps_its_prompt_and_gets_its_own_calls(tmp_path):
    path, tokenizer = file_with(tmp_path, "described")
    result = dict(role="tool", content="Snow")
    as_written = '<tool_call>\n{"name": "weather", "arguments": {"city": "Oslo"}}\n</tool_call>'
    wanted = tokenizer.apply_chat_template(
        [*ASKING, dict(role="assistant", content=as_written), result],
        tools=TOOLS[:1],
        add_generation_prompt=True,
        return_dict=False,
    )
    turn = dict(role="assistant", content=None, tool_calls=[calling({"city": "Oslo"})])
    prompter = load(path)._generator.prompter
    assert prompter.prompt([*ASKING, turn, result], {"tools": TOOLS[:1]}).ids == wanted


@pytest.mark.parametrize("thinking", [False, True])
def test_thinking_is_switched_by_the_templates_own_variable(tmp_path, thinking):
    path, tokenizer = file_with(tmp_path, "own switch")
    render = dict(tokenize=False, add_generation_prompt=True, thinking=thinking)
    wanted = tokenizer.apply_chat_template(ASKING, **render)
    prompter = load(path)._generator.prompter
    assert prompter.text(ASKING, {"thinking": thinking}) == wanted
    assert prompter.text(ASKING, {"chat_template_kwargs": {"enable_thinking": thinking}}) == wanted


def test_one_call_at_most_when_asked(tmp_path):
    path, _ = file_with(tmp_path, "tagged")
    model, engine = scripted(
        path, ids_of('<tool_call>{"name": "now", "arguments": {}}</tool_call>'), 4096
    )
    engine.chunk = 4096
    reply = model.chat(ASKING, tools=TOOLS, parallel_tool_calls=False)
    assert (len(reply.tool_calls), reply.finish_reason) == (1, "tool_calls")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (dict(tools=[{"type": "function"}]), "Each of tools"),
        (dict(tool_choice="required"), "tool_choice"),
        (dict(tools=TOOLS, tool_choice={"function": {"name": "other"}}), "tool_choice"),
    ],
)
def test_bad_tools_are_refused(chat_file, options, cause):
    with pytest.raises(ShamanQError, match=cause):
        load(chat_file).stream(ASKING, **options)


def deltas_of(text):
    parts = parts_of("tagged", text)
    streamed = {}
    for delta in (delta for part in parts for delta in part.deltas):
        streamed[delta.id] = streamed.get(delta.id, "") + delta.arguments
    return streamed, [call for part in parts for call in part.calls]


WORDS = st.text('a"\\\n é😀,:{}[]', max_size=5)
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e30, 1e30) | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3),
    max_leaves=6,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.dictionaries(WORDS, VALUES, max_size=3), st.sampled_from([None, 1]), st.booleans())
def test_streamed_arguments_add_up_however_they_are_spaced_or_escaped(arguments, indent, escaped):
    written = json.dumps(arguments, indent=indent, ensure_ascii=escaped)
    streamed, (call,) = deltas_of(
        f'<tool_call>{{"name": "now", "arguments": {written}}}</tool_call>'
    )
    assert streamed == {call.id: json.dumps(arguments, ensure_ascii=False)}


@pytest.mark.parametrize("end", ["", "}", "}}", "}} oops</tool_call>", ', "a": 2}}</tool_call>'])
def test_a_call_that_breaks_off_or_changes_never_gets_valid_arguments(end):
    streamed, calls = deltas_of('<tool_call>{"name": "now", "arguments": {"a": 1, "b": "x"' + end)
    assert next(iter(streamed.values())).startswith('{"a": 1, "b": "x')
    assert [json.loads(streamed.pop(call.id)) for call in calls] == [{"a": 2, "b": "x"}] * len(
        calls
    )
    with pytest.raises(json.JSONDecodeError):
        json.loads(*streamed.values())


def test_only_allowed_tools_are_called(chat_file):
    allowed = {"type": "allowed_tools", "allowed_tools": {"mode": "required", "tools": TOOLS[1:]}}
    model, _ = scripted(chat_file, "w", 4096)
    (call,) = model.chat(ASKING, tools=TOOLS, tool_choice=allowed).tool_calls
    assert call.name == "now"
    with pytest.raises(ShamanQError, match="tool_choice"):
        model.chat(ASKING, tools=TOOLS[:1], tool_choice=allowed)


@pytest.mark.parametrize("family", ["tagged", "alternating", "parts"])
def test_every_system_and_user_text_reaches_the_prompt_in_its_order(tmp_path, family):
    prompter = load(file_with(tmp_path, family)[0])._generator.prompter
    roles = ["system", "system", "user", "user", "assistant", "system", "user"]
    chat = [{"role": role, "content": f"text{i}"} for i, role in enumerate(roles)]
    assert re.findall(r"text(\d)", prompter.text(chat, {})) == list("0123456")


@pytest.mark.parametrize(("asked", "shown"), [("max", "xhigh"), ("minimal", "low")])
def test_an_effort_that_the_template_lacks_becomes_its_nearest(tmp_path, asked, shown):
    path, tokenizer = file_with(tmp_path, "efforts")
    wanted = tokenizer.apply_chat_template(
        ASKING, tokenize=False, add_generation_prompt=True, reasoning_effort=shown
    )
    assert load(path)._generator.prompter.text(ASKING, {"reasoning_effort": asked}) == wanted


def test_a_templates_own_switches_reach_it(tmp_path):
    prompter = load(file_with(tmp_path, "forgetful")[0])._generator.prompter
    chat = [*ASKING, dict(role="assistant", content="Rain", reasoning_content="Hmm"), *ASKING]
    assert "Hmm" not in prompter.text(chat, {})
    assert "Hmm" in prompter.text(chat, {"chat_template_kwargs": {"preserve_thinking": True}})
    with pytest.raises(ShamanQError, match="cannot set 'messages'"):
        prompter.text(chat, {"chat_template_kwargs": {"messages": []}})
