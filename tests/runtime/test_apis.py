"""Chat completions, Responses, Messages and Ollama's API, each under its own client."""

import asyncio
import json
import re
from pathlib import Path
from typing import Literal

import agents
import anthropic
import httpx2
import jsonschema
import openai
import pytest
from openai.types.responses import Response, ResponseStreamEvent
from pydantic import BaseModel, TypeAdapter

from shamanq_formats import ShamanQError
from shamanq_runtime import load
from tests import tiny
from tests.runtime.apis import APIS, Chat, Messages, Ollama, Responses
from tests.runtime.serving import KEY, served
from tests.runtime.templates import file_with
from tests.scripted import ids_of, scripted

HELLO = [{"role": "user", "content": "Hello"}]
SCHEMA = {"type": "object", "properties": {"city": {"type": "string", "maxLength": 9}}}
SCHEMA |= {"required": ["city"], "additionalProperties": False}
WEATHER = {"name": "weather", "parameters": SCHEMA}
CALL = '<tool_call>{"name": "weather", "arguments": {"city": "Oslo"}}</tool_call>'

each_api = pytest.mark.parametrize("api", APIS)
both_ways = pytest.mark.parametrize("stream", [False, True])


class Place(BaseModel):
    city: Literal["Oslo", "Rome"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("apis") / "m.sqpk"
    return tiny.packed_file(path, template=tiny.TEMPLATE, max_position_embeddings=2048)


@pytest.fixture(scope="module")
def port(path):
    with served(load(path, backend="cpu"), key=KEY, parallel=2) as port:
        yield port


@pytest.fixture(scope="module")
def qwen(tmp_path_factory):
    return file_with(tmp_path_factory.mktemp("qwen"), "tagged")


def saying(qwen, *turns):
    """A model with Qwen3's template that says these in turn, and the prompts that it was given."""
    path, tokenizer = qwen
    model, engine = scripted(path, tokenizer.encode(tiny.END.join([*turns, ""])), 4096)
    engine.chunk, prompts, stream = 4096, [], model._generator.stream

    def noting(prompt, *others):
        prompts.append(tokenizer.decode(prompt.ids))
        return stream(prompt, *others)

    model._generator.stream = noting
    return model, prompts


def post(port, route, **body):
    headers = {"x-api-key": KEY}
    return httpx2.post(
        f"http://127.0.0.1:{port}{route}", json=body, headers=headers, trust_env=False
    )


def events_of(response):
    pairs = re.findall(r"^event: (.*)\ndata: (.*)\n\n", response.text, re.MULTILINE)
    assert all(json.loads(data)["type"] == name for name, data in pairs)
    return [json.loads(data) for _, data in pairs]


def kinds_of(events):
    names = [event["type"].removeprefix("response.") for event in events]
    return [name for name, before in zip(names, [None, *names], strict=False) if name != before]


@each_api
@both_ways
def test_the_greedy_reply_and_a_structured_one(path, port, api, stream):
    wanted = load(path, backend="cpu").chat(HELLO, temperature=0, max_tokens=40)
    answer = api(port).ask(HELLO, stream=stream)
    assert wanted.text and (answer.text, answer.prompt_tokens) == (
        wanted.text,
        wanted.prompt_tokens,
    )
    structured = api(port).ask(HELLO, stream=stream, schema=SCHEMA, tokens=200)
    jsonschema.validate(json.loads(structured.text), SCHEMA)


@each_api
@both_ways
def test_a_round_trip_with_reasoning_and_two_calls(qwen, api, stream):
    first = f"<think>\nI look.\n</think>\nOne moment.{CALL}{CALL.replace('Oslo', 'Rome')}"
    model, prompts = saying(qwen, first, "Cold.")
    with served(model) as port:
        client, options = api(port), dict(stream=stream, tools=[WEATHER], tokens=400)
        asked = client.ask(HELLO, **options)
        results = map(client.result, asked.calls, ["Snow", "Sun"])
        assert client.ask([*HELLO, *asked.turn, *results], **options).text == "Cold."
    assert (asked.reasoning, asked.text) == ("I look.", "One moment.")
    assert [call[1:] for call in asked.calls] == [
        ("weather", {"city": c}) for c in ("Oslo", "Rome")
    ]
    assert prompts[-1].startswith(prompts[0] + first)
    assert re.findall("<tool_response>(.*?)<", prompts[-1]) == ["Snow", "Sun"]


@each_api
@both_ways
def test_errors_arrive_as_the_clients_own(port, chat_file, api, stream):
    def fail():
        raise ShamanQError("The file is gone.")

    with pytest.raises(api.errors, match="API key") as refusal:
        api(port, "wrong").ask(HELLO, stream=stream)
    assert refusal.value.status_code == 401
    with pytest.raises(api.errors, match="the context holds") as refusal:
        api(port).ask([{"role": "user", "content": "a" * 3000}], stream=stream)
    assert refusal.value.status_code == 400
    failing, _ = scripted(chat_file, [70, 71, fail])
    with served(failing) as other, pytest.raises(api.errors, match="The file is gone"):
        api(other).ask(HELLO, stream=stream)


@pytest.mark.parametrize("family", ["qwen3", "gemma3_text", "qwen3_5_text"])
@pytest.mark.parametrize("tools", [[], [WEATHER]], ids=["plain", "tools"])
def test_the_tenth_turn_runs_only_its_new_tokens(tmp_path, family, tools):
    changes = dict(template=tiny.TEMPLATE, max_position_embeddings=4096)
    model = load(tiny.packed_file(tmp_path / "m.sqpk", family, **changes), backend="cpu")
    engine, ran = model._generator.scheduler._engine, []
    engine.run = lambda spans, run=engine.run: ran.extend(len(s.ids) for s in spans) or run(spans)
    with served(model) as port:
        for api in APIS:
            history, answer, client, other = [], None, api(port), Chat(port)
            for turn in range(10):
                history.append({"role": "user", "content": api.__name__ + tiny.prose(12, turn)})
                other.ask([{"role": "user", "content": f"A title for {turn}"}], tokens=1)
                ran.clear()
                before, answer = answer, client.ask(history, tools=tools, tokens=1)
                history.append({"role": "assistant", "content": "Noted."})
            new = answer.prompt_tokens - before.prompt_tokens
            assert new <= sum(ran) < new + 64 < answer.prompt_tokens / 4
            assert answer.cached_tokens in (None, answer.prompt_tokens - sum(ran))


def test_a_changing_billing_line_does_not_defeat_the_cache(port):
    def ask(value):
        line = f"x-anthropic-billing-header: cc_version=2.1.9.{value}; cch={value};"
        blocks = [{"type": "text", "text": text} for text in (line, "Be brief.")]
        return Messages(port).ask(HELLO, system=blocks, tokens=1)

    first, second = ask("1fdf3"), ask("6d579")
    assert second.cached_tokens == second.prompt_tokens - 1
    assert first.prompt_tokens == Messages(port).ask(HELLO, system="Be brief.").prompt_tokens


@both_ways
def test_an_agents_loop_of_three_calls(qwen, stream):
    cities, seen = ["Oslo", "Rome", "Lima"], []
    calls = [f"<think>\nNext.\n</think>\n\n{CALL.replace('Oslo', city)}" for city in cities]
    model, prompts = saying(qwen, *calls, "All mild.")

    @agents.function_tool
    def weather(city: str) -> str:
        seen.append(city)
        return f"Mild in {city}"

    async def run(port):
        direct = openai.DefaultAsyncHttpxClient(trust_env=False)
        url = f"http://127.0.0.1:{port}/v1"
        async with openai.AsyncOpenAI(base_url=url, api_key=KEY, http_client=direct) as client:
            ours = agents.OpenAIResponsesModel("m", client)
            agent = agents.Agent("a", instructions="Help.", model=ours, tools=[weather])
            if not stream:
                return await agents.Runner.run(agent, "Weather?")
            result = agents.Runner.run_streamed(agent, "Weather?")
            assert [event async for event in result.stream_events()]
            return result

    agents.set_tracing_disabled(True)
    with served(model) as port:
        assert asyncio.run(run(port)).final_output == "All mild."
    assert seen == cities == re.findall(r"Mild in (\w+)", prompts[-1])


def test_responses_events_are_valid_and_in_order(qwen):
    with served(saying(qwen, f"<think>Hm</think>Wait.{CALL}")[0]) as port:
        tools = [{"type": "namespace", "name": "n", "description": "", "tools": []}]
        tools += [{"type": "function", **WEATHER}]
        request = dict(input="Hi", tools=tools, top_logprobs=1)
        events = events_of(post(port, "/v1/responses", **request, stream=True))
        whole = Response.model_validate(post(port, "/v1/responses", **request).json())
    for event in events:
        TypeAdapter(ResponseStreamEvent).validate_python(event)
    assert [event["sequence_number"] for event in events] == list(range(len(events)))

    def item(*inside):
        return ["output_item.added", *inside, "output_item.done"]

    def part(kind):
        return item("content_part.added", f"{kind}.delta", f"{kind}.done", "content_part.done")

    call = item("function_call_arguments.delta", "function_call_arguments.done")
    middle = *part("reasoning_text"), *part("output_text"), *call
    assert kinds_of(events) == ["created", "in_progress", *middle, "completed"]
    done = [event["item"] for event in events if event["type"].endswith("item.done")]
    assert done == events[-1]["response"]["output"]
    scored = whole.output[1].content[0].logprobs
    assert "".join(entry.token for entry in scored).endswith("Wait.")


def test_a_function_in_a_namespace_is_called_under_it(port):
    space = {"type": "namespace", "name": "sky", "tools": [{"type": "function", **WEATHER}]}
    request = dict(input="Hi", tools=[space], tool_choice="required", max_output_tokens=200)
    (call,) = post(port, "/v1/responses", **request).json()["output"]
    assert (call["namespace"], call["name"], call["status"]) == ("sky", "weather", "completed")


def test_messages_events_stop_reasons_prefill_and_counting(qwen):
    model, prompts = saying(qwen, "<think>Hm</think>One. Two")
    with served(model) as port:
        create, count = (
            (client := Messages(port).client).messages.create,
            client.messages.count_tokens,
        )
        events = events_of(post(port, "/v1/messages", messages=HELLO, stream=True))
        request = dict(model="claude", messages=HELLO, system="Be brief.")
        stopped = create(**request, max_tokens=99, stop_sequences=["x", ". "])
        usage = stopped.usage
        assert count(**request).input_tokens == usage.input_tokens + usage.cache_read_input_tokens
        assert prompts[-1].endswith("<think></think>")  # it thinks only when asked to
        begun = [*HELLO, {"role": "assistant", "content": "Well,"}]
        assert create(model="m", messages=begun, max_tokens=1).stop_reason == "max_tokens"
        assert prompts[-1].endswith("Well,") and [m.id for m in client.models.list()] == ["m"]
    anthropic.types.Message.model_validate(stopped.to_dict())
    assert (stopped.stop_reason, stopped.stop_sequence) == ("stop_sequence", ". ")
    assert stopped.content[-1].text == "One"
    for event in events:
        TypeAdapter(anthropic.types.RawMessageStreamEvent).validate_python(event)
    block = ["content_block_start", "content_block_delta", "content_block_stop"]
    assert kinds_of(events) == ["message_start", *block, *block, "message_delta", "message_stop"]


def test_the_clients_own_parsers(port):
    asked = dict(model="m", input="Hi", text_format=Place)
    assert isinstance(Responses(port).client.responses.parse(**asked).output_parsed, Place)
    asked = dict(model="m", messages=HELLO, max_tokens=99, output_format=Place)
    assert isinstance(Messages(port).client.messages.parse(**asked).parsed_output, Place)


def test_ollamas_generate_raw_templated_and_with_its_context(path, port):
    model, generate = load(path, backend="cpu"), Ollama(port).client.generate
    ours = dict(max_tokens=9, seed=3, repetition_penalty=1.5, repetition_window=64)
    theirs = dict(options=dict(num_predict=9, seed=3, repeat_penalty=1.5, mirostat=0))
    assert generate("m", "Once", raw=True, **theirs).response == model.generate("Once", **ours).text
    first = generate("m:latest", "Hello", system="Hm", keep_alive="5m", logprobs=True, **theirs)
    wanted = model.chat([{"role": "system", "content": "Hm"}, *HELLO], **ours)
    assert (first.response, first.done_reason, len(first.logprobs)) == (wanted.text, "length", 9)
    assert first.context[-9:] == wanted.token_ids and first.total_duration > first.eval_duration > 0
    *_, second = generate("m", "On", context=first.context, stream=True, **theirs)
    assert second.context[: len(first.context)] == first.context
    assert isinstance(json.loads(generate("m", "Hi", format="json", **theirs).response), dict)


def test_llama_cpps_routes(port):
    text = f"é{tiny.TURN}"
    assert post(port, "/tokenize", content=text).json() == {"tokens": ids_of(text)}
    assert post(port, "/detokenize", tokens=ids_of(text)).json() == {"content": text}
    plain = post(port, "/tokenize", content=text, parse_special=False, with_pieces=True).json()
    assert [token["piece"] for token in plain["tokens"]] == [[0xC3], [0xA9], *tiny.TURN]
    wanted = tiny.tokenizer_of(tiny.TEMPLATE).apply_chat_template(
        HELLO, tokenize=False, add_generation_prompt=True
    )
    assert post(port, "/apply-template", messages=HELLO).json() == {"prompt": wanted}
    assert post(port, "/detokenize", tokens=[10**6]).status_code == 400


PICTURE = [{"role": "user", "content": [{"type": "input_image", "image_url": "x"}]}]


@pytest.mark.parametrize(
    ("route", "body", "name"),
    [
        ("/v1/responses", dict(input="a", previous_response_id="resp_1"), "previous_response_id"),
        ("/v1/responses", dict(input="a", background=True), "background"),
        ("/v1/responses", dict(input="a", tools=[{"type": "computer"}]), "computer"),
        ("/v1/responses", dict(input=[{"type": "item_reference", "id": "a"}]), "item_reference"),
        ("/v1/responses", dict(input=PICTURE), "an image"),
        ("/v1/responses", dict(), "at least one message"),
        (
            "/v1/messages",
            dict(messages=[{"role": "user", "content": [{"type": "image"}]}]),
            "image",
        ),
        ("/v1/messages", dict(messages=HELLO, tools=[{"type": "bash_1", "name": "b"}]), "bash_1"),
        ("/v1/messages", dict(messages=HELLO, container="a"), "container"),
        ("/api/chat", dict(messages=[{"role": "user", "images": ["AA=="]}]), "an image"),
        ("/api/chat", dict(messages=HELLO, options={"mirostat": 2}), "options.mirostat"),
        ("/api/generate", dict(prompt="a", suffix="b"), "cannot fill in the middle"),
        ("/v1/completions", dict(prompt="a", suffix="b"), "cannot fill in the middle"),
        ("/infill", dict(input_prefix="a"), "cannot fill in the middle"),
        ("/v1/embeddings", dict(input="a"), "declares no pooling"),
        ("/api/embed", dict(input="a"), "declares no pooling"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_what_we_cannot_do_is_refused_by_name(port, route, body, name):
    response = post(port, route, **body)
    assert response.status_code == 400 and name in response.text


def test_what_changes_no_answer_is_served(port):
    cached = {"cache_control": {"type": "ephemeral"}}
    messages = [
        {"role": "system", "content": [{"type": "text", "text": "A", **cached}]},
        {"role": "developer", "content": "B", "id": "1"},
        *HELLO,
        {"role": "assistant", "content": None, "refusal": "No", "reasoning": "Hm"},
        {"role": "user", "content": "Please", **cached},
    ]
    extras = dict(cache_prompt=True, keep_alive="5m", repeat_penalty=1.1, prompt_cache_options={})
    extras |= dict(reasoning_effort="max", chat_template_kwargs={"preserve_thinking": True})
    body = dict(messages=messages, max_tokens=-1, stop=list("aeiou"), **extras, **cached)
    assert post(port, "/v1/chat/completions", **body).status_code == 200
    shown = post(port, "/apply-template", **body).json()["prompt"]
    assert re.findall(r"\n(\w+)<", shown) == ["A", "B", "Hello", "No", "Please"]


def test_the_manuals_lines_for_each_client(chat_file, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    page = Path(__file__).parents[2].joinpath("docs", "server.md").read_text()
    (lines,) = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    with served(scripted(chat_file, "Hi" + tiny.END)[0]) as port:
        exec(lines.replace("8080", str(port)), {})
    assert capsys.readouterr().out == "Hi\n" * 4
