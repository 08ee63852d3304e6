"""What reaches the model of a chat: all of it, and no control token but the template's."""

import json

import httpx2
import openai
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from tokenizers import AddedToken, normalizers

from shamanq_export.model.tokenizer import tokenizer_assets
from shamanq_formats import ShamanQError
from shamanq_runtime import load, load_tokenizer
from tests import tiny
from tests.runtime.serving import client_of, served
from tests.runtime.templates import TEMPLATES
from tests.scripted import ids_of, scripted

TAGS = ["<tool_call>", "</tool_call>", "<tool_response>", "</tool_response>", "<think>", "</think>"]
TAGS += ["<|fim_prefix|>"]  # Qwen3's is not special, and its template never writes it
MARKERS = [tiny.TURN, "<|im_end|>", tiny.END, *TAGS]
PIECES = [*MARKERS, "<|im_", "end|>", "＜|im_end|＞", "<", "system\n", " word", "é", '"', "7"]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=6).map("".join)
TURNS = [
    {"role": role, "content": f"{role}{i}"} for i in range(9) for role in ("user", "assistant")
]


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    tokenizer = tiny.tokenizer_of(TEMPLATES["tagged"])
    tokenizer.backend_tokenizer.normalizer = normalizers.NFKC()
    tokenizer.add_tokens([AddedToken(m, special=m not in TAGS, normalized=True) for m in MARKERS])

    def edit(_manifest, _tensors, assets):
        assets |= tokenizer_assets(tokenizer)

    return load(tiny.packed_file(tmp_path_factory.mktemp("qwen") / "m.sqpk", edit=edit)), tokenizer


def chat_with(system, user, result, description):
    call = {"type": "function", "function": {"name": "f", "arguments": {"x": result}}}
    messages = [
        {"role": "system", "content": f"S{system}"},
        {"role": "user", "content": f"U{user}"},
        {"role": "assistant", "content": "", "tool_calls": [call]},
        {"role": "tool", "content": result},
    ]
    function = {"name": "f", "description": description, "parameters": {"type": "object"}}
    return messages, [{"type": "function", "function": function}]


@settings(derandomize=True, database=None, deadline=None, max_examples=150)
@given(TEXTS, TEXTS, TEXTS, TEXTS)
def test_the_control_tokens_are_those_that_the_template_wrote(qwen, system, user, result, about):
    model, tokenizer = qwen

    def controls(ids):
        return [token for token in ids if token >= tiny.END_ID]

    def theirs(messages, tools):
        options = dict(tools=tools, add_generation_prompt=True, return_dict=False)
        return tokenizer.apply_chat_template(messages, **options)

    harmless, (messages, tools) = chat_with(*"abcd"), chat_with(system, user, result, about)
    ours = model._generator.prompter.prompt(messages, {"tools": tools}).ids
    assert model._generator.prompter.prompt(harmless[0], {"tools": harmless[1]}).ids == theirs(
        *harmless
    )
    assert controls(ours) == controls(theirs(*harmless))
    assert tokenizer.decode(ours) == tokenizer.decode(theirs(messages, tools))


def test_a_raw_prompt_may_hold_control_tokens_and_a_bare_text_is_the_users(chat_file):
    model, engine = scripted(chat_file, tiny.END)
    model.generate(f"{tiny.TURN}a")
    model.chat("Hi")
    assert engine.calls[0][0][0] == tiny.TURN_ID
    assert engine.calls[1][0] == ids_of(
        f"{tiny.END}{tiny.TURN}user\nHi{tiny.END}{tiny.TURN}assistant\n"
    )


def test_a_chat_that_fits_is_served_whole_and_one_that_does_not_is_refused(chat_file):
    messages = [*TURNS, {"role": "user", "content": "Hello"}]
    length = len(
        tiny.tokenizer_of(tiny.TEMPLATE).apply_chat_template(
            messages, add_generation_prompt=True, return_dict=False
        )
    )
    assert scripted(chat_file, "a", length + 5)[0].chat(messages).prompt_tokens == length
    with client_of(scripted(chat_file, "a", length - 1)[0]) as client:
        with pytest.raises(openai.BadRequestError) as refusal:
            client.chat.completions.create(model="m", messages=messages)
        assert refusal.value.code == "context_length_exceeded"


def test_the_terminal_drops_the_oldest_turns_and_python_does_not(chat_typing, chat_file, tmp_path):
    messages = [{"role": "system", "content": "rules"}, *TURNS]
    (tmp_path / "long.json").write_text(json.dumps(messages))
    lines = f"/load {tmp_path}/long.json\nHello\n"
    done = chat_typing(lines, chat_file, "--context=100", "--max-tokens=5")
    assert "its 16 oldest messages were left out" in done.stderr
    with pytest.raises(ShamanQError, match="context holds 100"):
        load(chat_file, context=100).chat(messages)


def test_an_unsavable_name_does_not_end_the_chat(chat_typing, chat_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = chat_typing(f"/save {'x' * 300}\n/save ~chat.json\n", chat_file)
    assert "Cannot write" in done.stderr and (tmp_path / "~chat.json").exists()


def test_the_template_for_tools_is_packed_and_used(tmp_path):
    templates = {"default": tiny.TEMPLATE, "tool_use": TEMPLATES["tagged"]}
    path = tiny.packed_file(tmp_path / "m.sqpk", template=templates)
    messages, tools = chat_with(*"abcd")
    wanted = load_tokenizer(path).apply_chat_template(
        messages, tools, add_generation_prompt=True, return_dict=False
    )
    assert load(path)._generator.prompter.prompt(messages, {"tools": tools}).ids == wanted


SCHEMA = {"type": "object", "properties": {"a": {"const": "Stop"}}, "required": ["a"]}
SCHEMA |= {"additionalProperties": False}
NAMED = {"name": "n", "strict": True, "schema": SCHEMA}


@pytest.mark.parametrize("schema", [SCHEMA, NAMED, {"type": "json_schema", "json_schema": NAMED}])
def test_neither_a_wrapper_nor_a_stop_loosens_a_schema(chat_file, schema):
    reply = load(chat_file).chat("Hi", json_schema=schema, stop="op", seed=0)
    assert json.loads(reply.text) == {"a": "Stop"}


def test_suppressed_tokens_and_bad_words_give_transformers_tokens(tmp_path):
    greedy = dict(max_tokens=8, temperature=0)
    first = load(tiny.packed_file(tmp_path / "a.sqpk")).generate("Once", **greedy).token_ids

    def edit(manifest, *_):
        manifest.generation_config.update(
            suppress_tokens=first[:1], bad_words_ids=[[t] for t in first[1:]]
        )

    path = tiny.packed_file(tmp_path / "b.sqpk", edit=edit)
    wanted = tiny.stock_model(path).generate(
        torch.tensor([ids_of("Once")]), max_new_tokens=8, do_sample=False
    )
    assert (
        load(path, backend="reference").generate("Once", **greedy).token_ids
        == wanted[0, 4:].tolist()
        != first
    )


def test_the_generation_configs_end_outranks_that_of_the_config(tmp_path):
    def edit(manifest, *_):
        manifest.config["eos_token_id"] = ids_of("#")[0]
        manifest.generation_config["eos_token_id"] = tiny.END_ID

    path = tiny.packed_file(tmp_path / "m.sqpk", edit=edit)
    assert scripted(path, "#include" + tiny.END)[0].generate("C:").text == "#include"


def test_a_server_on_loopback_refuses_a_foreign_host(chat_file):
    with served(load(chat_file), origins=["https://chat.example"]) as port:

        def status(host, path):
            url, headers = f"http://127.0.0.1:{port}{path}", {"host": host}
            return httpx2.get(url, headers=headers, trust_env=False).status_code

        own = (f"localhost:{port}", f"127.0.0.1:{port}", f"[::1]:{port}", "chat.example")
        for path in ("/", "/health", "/v1/models"):
            assert [status(host, path) for host in own] == [200] * 4
            assert (
                status(f"page.example:{port}", path)
                == status("localhost.page.example", path)
                == 403
            )
