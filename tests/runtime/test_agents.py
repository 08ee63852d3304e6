"""What agents and editors really send, and what they make of our replies."""

import base64
import os
import subprocess
import sys
import time
from dataclasses import replace

import anthropic
import httpx2
import pytest
from openai.types.responses import ResponseStreamEvent
from pydantic import TypeAdapter
from tokenizers import processors

from shamanq_export.model.tokenizer import tokenizer_assets
from shamanq_runtime import load
from shamanq_runtime.server import reply as replies
from shamanq_runtime.server.bodies import MAX_BODY_BYTES, MAX_BYTES_WITH_MEDIA
from shamanq_runtime.server.cards import card_of, files_among
from shamanq_runtime.server.library import Library
from tests import tiny
from tests.runtime.apis import APIS, Chat, Messages, Ollama
from tests.runtime.serving import client_of, served
from tests.runtime.templates import file_with
from tests.runtime.test_apis import CALL, HELLO, WEATHER, events_of, post, saying
from tests.scripted import ids_of, scripted

PNG = base64.b64encode(b"\x89PNG" * 9).decode()
PNG_URL = f"data:image/png;base64,{PNG}"
ANTHROPIC_IMAGE = {"type": "image", "source": dict(type="base64", media_type="image/png", data=PNG)}
USE = {"role": "assistant", "content": [dict(type="tool_use", id="t1", name="weather", input={})]}
RESPONSES_CALL = dict(type="function_call", call_id="t1", name="weather", arguments="{}")
CHAT_CALL = {"id": "t1", "type": "function", "function": {"name": "weather", "arguments": "{}"}}
CHAT_IMAGE = {"type": "image_url", "image_url": {"url": PNG_URL}}
RESPONSES_IMAGE = {"type": "input_image", "image_url": PNG_URL}


@pytest.fixture(scope="module")
def tagged(tmp_path_factory):
    return file_with(tmp_path_factory.mktemp("tagged"), "tagged")


@pytest.fixture(scope="module")
def prompt_of(tagged):
    """Sends a request, and returns the prompt that the model got."""
    model, prompts = saying(tagged, "ok")
    with served(model) as port:

        def send(route, **body):
            response = post(port, route, **body)
            assert response.status_code == 200, response.text
            return prompts[-1]

        send.port = port
        yield send


def user(*parts):
    return {"role": "user", "content": list(parts)}


def result(*parts):
    return {"type": "tool_result", "tool_use_id": "t1", "content": list(parts)}


def output(*parts):
    return {"type": "function_call_output", "call_id": "t1", "output": list(parts)}


@pytest.mark.parametrize(
    ("route", "turns"),
    [
        ("/v1/messages", [*HELLO, USE, user(result(ANTHROPIC_IMAGE))]),
        ("/v1/messages", [*HELLO, USE, user(result(), ANTHROPIC_IMAGE)]),
        ("/v1/messages", [user(ANTHROPIC_IMAGE), *HELLO]),
        ("/v1/responses", [*HELLO, RESPONSES_CALL, output(RESPONSES_IMAGE)]),
        ("/v1/responses", [*HELLO, RESPONSES_CALL, output(), user(RESPONSES_IMAGE)]),
        ("/v1/chat/completions", [user(CHAT_IMAGE), *HELLO]),
        (
            "/v1/chat/completions",
            [
                *HELLO,
                {"role": "assistant", "tool_calls": [CHAT_CALL]},
                {"role": "tool", "tool_call_id": "t1", "content": [CHAT_IMAGE]},
            ],
        ),
        ("/api/chat", [{"role": "user", "content": "See", "images": [PNG]}, *HELLO]),
    ],
)
def test_an_image_in_the_history_becomes_a_note(prompt_of, route, turns):
    prompt = prompt_of(route, **{"input" if "responses" in route else "messages": turns})
    assert "an image. You cannot see it" in prompt and PNG not in prompt


def test_images_do_not_count_towards_the_limit_of_a_body(prompt_of):
    def history(size):
        return [user({"type": "image", "source": {"type": "base64", "data": "A" * size}}), *HELLO]

    assert "an image" in prompt_of("/v1/messages", messages=history(2 * MAX_BODY_BYTES))
    refusal = post(prompt_of.port, "/v1/messages", messages=history(MAX_BYTES_WITH_MEDIA))
    assert refusal.status_code == 413


def test_nothing_else_in_a_history_ends_a_conversation(prompt_of):
    hosted = {"role": "assistant", "content": [{"type": "server_tool_use", "name": "web_search"}]}
    pdf = {"type": "document", "source": dict(type="base64", media_type="application/pdf", data="")}
    found = {"type": "tool_reference", "tool_name": "grep"}
    prompt = prompt_of(
        "/v1/messages", messages=[*HELLO, hosted, *HELLO, USE, user(result(pdf, found))]
    )
    assert all(words in prompt for words in ("'server_tool_use'", "not plain text", "tool grep"))
    search = {"type": "web_search_call", "id": "ws_1", "status": "completed"}
    broken = RESPONSES_CALL | {"arguments": '{"city": "Os'}
    prompt = prompt_of("/v1/responses", input=[*HELLO, search, broken, output()])
    assert "'web_search_call'" in prompt and "Os" in prompt


def test_half_a_character_in_a_result_is_replaced(chat_file):
    chat = [*HELLO, {"role": "assistant", "tool_calls": [CHAT_CALL]}]
    chat.append({"role": "tool", "content": "cut \ud83d"})
    assert "cut \ufffd" in load(chat_file)._generator.prompter.text(chat, {})


def test_documents_and_files_of_text_are_read(prompt_of):
    source = {"type": "text", "media_type": "text/plain", "data": "Grass is green."}
    hit = dict(type="search_result", source="wiki", title="Sky", content="It is blue.")
    asked = user({"type": "document", "title": "Lawns", "source": source}, hit)
    prompt = prompt_of("/v1/messages", messages=[asked])
    assert "Lawns\nGrass is green.\nSky\nwiki\nIt is blue." in prompt
    file = dict(
        filename="a.csv", file_data="data:text/csv;base64," + base64.b64encode(b"1,2").decode()
    )
    assert "a.csv\n1,2" in prompt_of("/v1/responses", input=[user({"type": "input_file", **file})])
    in_chat = user({"type": "file", "file": file})
    assert "a.csv\n1,2" in prompt_of("/v1/chat/completions", messages=[in_chat])


def test_a_request_as_codex_sends_it(tagged):
    grammar = {"type": "grammar", "syntax": "lark", "definition": "start: PATCH"}
    patch = {"type": "custom", "name": "apply_patch", "description": "Edit", "format": grammar}
    wait = {"type": "function", "name": "wait", "parameters": {"type": "object"}}
    spaces = [
        {"type": "namespace", "name": "functions", "tools": [patch]},
        {"type": "namespace", "name": "agents", "tools": [wait]},
    ]
    history = [{"type": "additional_tools", "role": "developer", "tools": spaces}, *HELLO]
    request = dict(tools=[{"type": "web_search", "external_web_access": False}], stream=True)
    written = '<tool_call>{"name": "apply_patch", "arguments": {"input": "+a\\n-b"}}</tool_call>'
    model, prompts = saying(tagged, written, "Done")
    with served(model) as port:
        events = events_of(post(port, "/v1/responses", input=history, **request))
        (call,) = events[-1]["response"]["output"]
        done = {"type": "custom_tool_call_output", "call_id": call["call_id"], "output": "Patched"}
        post(port, "/v1/responses", input=[*history, call, done], **request)
        version = httpx2.get(f"http://127.0.0.1:{port}/api/version", trust_env=False)
    assert (call["type"], call["input"]) == ("custom_tool_call", "+a\n-b")
    for event in events:
        TypeAdapter(ResponseStreamEvent).validate_python(event)
    assert all(words in prompts[0] for words in ("start: PATCH", '"agents.wait"'))
    assert "web_search" not in prompts[0]
    assert prompts[-1].startswith(prompts[0] + written) and "Patched" in prompts[-1]
    assert [*map(int, version.json()["version"].split("."))] >= [0, 13, 4]


def run_tools(tagged, *turns, stream):
    """Let Anthropic's tool runner follow the model, and return the calls that it ran."""
    ran = []

    @anthropic.beta_tool
    def remove(path: str, dry_run: bool = False) -> str:
        """Remove a folder."""
        ran.append((path, dry_run))
        return "Removed"

    with served(saying(tagged, *turns)[0]) as port:
        runner = Messages(port).client.beta.messages.tool_runner
        runner(
            model="m", messages=HELLO, tools=[remove], max_tokens=200, stream=stream
        ).until_done()
    return ran


@pytest.mark.parametrize("stream", [False, True])
def test_anthropics_tool_runner_runs_a_whole_call_and_never_a_broken_one(tagged, stream):
    begun = '<tool_call>{"name": "remove", "arguments": {"path": "notes", "dry_run": tr'
    whole = begun + "ue}}</tool_call>"
    assert run_tools(tagged, whole, "Done", stream=stream) == [("notes", True)]
    assert run_tools(tagged, begun, "Done", stream=stream) == []


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize("written", [CALL[:48], CALL[:-14] + ", oops"], ids=["cut", "garbled"])
def test_no_client_is_shown_a_part_of_a_call(tagged, api, written):
    with served(saying(tagged, written)[0]) as port:
        answer = api(port).ask(HELLO, stream=True, tools=[WEATHER], tokens=200)
    assert (answer.calls, answer.text) == ([], written)


def test_reasoning_is_closed_at_its_budget(tagged):
    path, tokenizer = tagged
    opener, closer, thought, answer = tokenizer.encode("<think></think>ha")
    model, engine = scripted(path, [opener], 4096)

    def endless_thinker():
        has_closed = any(closer in ids for ids, _ in engine.calls)
        return answer if has_closed else thought

    engine.reply = [opener, *[endless_thinker] * 99]
    with served(model) as port:
        thinking = {"type": "enabled", "budget_tokens": 20}
        reply = Messages(port).client.messages.create(
            model="m", messages=HELLO, max_tokens=30, thinking=thinking
        )
    assert 18 <= len(reply.content[0].thinking) <= 20 and reply.content[1].text.startswith("aaaa")


ROUTES = {
    "/v1/chat/completions": dict(messages=HELLO, tools=[{"type": "function", "function": WEATHER}]),
    "/v1/responses": dict(input=HELLO, tools=[{"type": "function", **WEATHER}]),
    "/v1/messages": dict(messages=HELLO, tools=[{"name": "weather", "input_schema": {}}]),
    "/api/chat": dict(messages=HELLO, tools=[{"function": WEATHER}]),
}


@pytest.mark.parametrize(("api", "route"), zip(APIS, ROUTES, strict=True))
@pytest.mark.parametrize("wait", ["loading", "prefill", "call"])
def test_every_wait_sends_events_that_the_client_takes(tagged, monkeypatch, api, route, wait):
    path, tokenizer = tagged
    ids = tokenizer.encode(CALL + tiny.END)

    def slowly(seconds, value):
        return lambda: time.sleep(seconds) or value

    replies_by_wait = {
        "loading": ids,
        "prefill": [slowly(0.15, ids[0]), *ids[1:]],
        "call": [slowly(0.003, token) for token in ids],  # no single step is long
    }
    model, engine = scripted(path, replies_by_wait[wait], 4096)
    engine.chunk = 4096
    card = card_of(str(path), "cpu", None, None, None)
    library = Library([replace(card, load=slowly(0.15 * (wait == "loading"), model._generator))], 0)

    def data_lines():
        library.entries["m"].generator = None
        lines = post(port, route, stream=True, **ROUTES[route]).text.splitlines()
        return sum(line.startswith(("data: ", "{")) for line in lines)

    with served(library) as port:
        usual = data_lines()
        monkeypatch.setattr(replies, "_QUIET_SECONDS", 0.02)
        assert data_lines() >= usual + 2
        library.entries["m"].generator = None
        answer = api(port).ask(HELLO, stream=True, tools=[WEATHER], tokens=200)
    assert [call[1:] for call in answer.calls] == [("weather", {"city": "Oslo"})]


@pytest.mark.parametrize(
    ("route", "asking"),
    [
        ("/api/chat", {"truncate": True}),
        ("/v1/chat/completions", {"truncate": True}),
        ("/v1/responses", {"truncation": "auto"}),
    ],
)
def test_whole_oldest_turns_are_left_out_only_when_asked(prompt_of, route, asking):
    turns = [{"role": "system", "content": "Rules"}]
    for letter in "ABC":
        turns += [{"role": role, "content": letter * 700} for role in ("user", "assistant")]
    body = {"input" if "responses" in route else "messages": [*turns, *HELLO]}
    assert post(prompt_of.port, route, **body).status_code == 400
    prompt = prompt_of(route, **body, **asking)
    assert [prompt.count(letter) for letter in "ABC"] == [0, 1400, 1400] and "Rules" in prompt


@pytest.mark.parametrize("seed", [-1, 2**32 - 1])
def test_the_seed_that_means_any_gives_other_replies_and_many_stops_are_taken(chat_file, seed):
    stops = [f"stop{number}" for number in range(17)]
    with served(load(chat_file)) as port:
        create = Chat(port).client.chat.completions.create
        request = dict(model="m", messages=HELLO, seed=seed, stop=stops, max_tokens=20)
        assert len({create(**request).choices[0].message.content for _ in range(3)}) > 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_megabytes_of_digits_are_refused_in_little_memory(chat_file):
    capped = ["sh", "-c", 'ulimit -d 700000 && exec "$@"', "sh", sys.executable, "-c"]
    capped += ["from shamanq_runtime.cli import main; main()", "chat", chat_file, "--threads=1"]
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1", "RAYON_NUM_THREADS": "1"}
    done = subprocess.run(
        capped, input="7" * 3_700_000, capture_output=True, text=True, env=variables
    )
    assert done.returncode == 1 and "more than 262,144 tokens" in done.stderr


def test_a_folder_is_served_and_a_moved_file_gives_away_no_path(tmp_path, caplog):
    for name in "a.sqpk", "b.SQPK", ".c.sqpk":
        tiny.packed_file(tmp_path / name, template=tiny.TEMPLATE)
    (tmp_path / "notes.txt").touch()
    cards = [card_of(file, "cpu", None, None, None) for file in files_among([str(tmp_path)])]
    with served(Library(cards, 0)) as port:
        assert [model.model for model in Ollama(port).client.list().models] == ["a", "b"]
        (tmp_path / "b.SQPK").rename(tmp_path / "moved")
        failure = post(port, "/api/chat", model="b", messages=HELLO)
    assert failure.status_code == 500 and "'b'" in failure.text
    assert tmp_path.name not in failure.text and str(tmp_path) in caplog.text


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    "prompt", [f"{tiny.TURN}é!", ids_of(f"{tiny.TURN}é!")], ids=["text", "ids"]
)
def test_every_offset_is_its_tokens_place_in_the_text(tmp_path, prompt, stream):
    def edit(_manifest, _tensors, assets):
        tokenizer = tiny.tokenizer_of()
        adds_start = processors.TemplateProcessing(
            f"{tiny.END} $A", None, [(tiny.END, tiny.END_ID)]
        )
        tokenizer.backend_tokenizer.post_processor = adds_start
        assets |= tokenizer_assets(tokenizer)

    model, _ = scripted(tiny.packed_file(tmp_path / "m.sqpk", edit=edit), f"xy{tiny.TURN}zSTOP")
    with client_of(model) as client:
        request = dict(model="m", prompt=prompt, echo=True, logprobs=0, stop=["STOP", "yq"])
        reply = client.completions.create(**request, stream=stream)
        choices = [chunk.choices[0] for chunk in (reply if stream else [reply])]
    text = "".join(choice.text for choice in choices)
    places = {
        token: offset
        for scores in (choice.logprobs for choice in choices)
        for token, offset in zip(scores.tokens, scores.text_offset, strict=True)
    }
    assert text.endswith("é!xyz") and max(places.values()) == places["P"] == len(text)
    assert [text[places[letter]] for letter in "!xyz"] == list("!xyz")
