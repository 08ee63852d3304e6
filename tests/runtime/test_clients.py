"""The server under the real clients: openai, LangChain, lm-eval and a browser."""

import json
from typing import Literal

import httpx2
import lm_eval
import numpy as np
import openai
import pytest
import torch
from langchain_core.messages import HumanMessage
from langchain_core.tools import tool
from langchain_openai import ChatOpenAI
from lm_eval.tasks import TaskManager
from pydantic import BaseModel, Field

from shamanq_export import verify
from shamanq_runtime import load
from tests import tiny
from tests.runtime.serving import KEY, client_of, served
from tests.scripted import scripted

HELLO = [{"role": "user", "content": "Hello"}]


class Pet(BaseModel):
    name: str = Field(max_length=12)
    kind: Literal["cat", "dog"]
    owner: str | None = Field(max_length=4)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("clients") / "m.sqpk"
    return tiny.packed_file(path, template=tiny.TEMPLATE, max_position_embeddings=2048)


@pytest.fixture(scope="module")
def client(path):
    with client_of(load(path, backend="cpu"), parallel=4) as client:
        yield client


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def test_openai_parses_structured_replies(client):
    reply = client.chat.completions.parse(
        model="m", messages=HELLO, response_format=Pet, n=10, seed=0
    )
    assert len({choice.message.parsed.name for choice in reply.choices}) == 10
    loose = client.chat.completions.create(
        model="m", messages=HELLO, response_format={"type": "json_object"}, max_tokens=50
    )
    assert isinstance(json.loads(loose.choices[0].message.content), dict)


@pytest.mark.parametrize("streamed", [False, True])
def test_openai_completes_a_tool_round_trip(client, streamed):
    def answer(messages, **more):
        request = dict(
            model="m", messages=messages, tools=[openai.pydantic_function_tool(Pet)], seed=0, **more
        )
        if not streamed:
            return client.chat.completions.parse(**request).choices[0]
        with client.chat.completions.stream(**request) as stream:
            return stream.get_final_completion().choices[0]

    first = answer(HELLO, tool_choice="required")
    (call,) = first.message.tool_calls
    assert first.finish_reason == "tool_calls" and isinstance(call.function.parsed_arguments, Pet)
    result = {"role": "tool", "tool_call_id": call.id, "content": "Noted"}
    second = answer([*HELLO, first.message, result], stop=["a", "b", "c"])
    assert second.finish_reason == "stop" and not second.message.tool_calls


@pytest.mark.parametrize("streaming", [False, True])
def test_langchain_gets_structured_output_and_binds_tools(client, streaming):
    @tool
    def paint(colour: Literal["red", "blue"]) -> str:
        """Paint the wall."""
        return f"It is {colour}."

    chat = ChatOpenAI(
        base_url=str(client.base_url), api_key=KEY, model="m", seed=0, streaming=streaming
    )
    for method in ("json_schema", "function_calling"):
        assert isinstance(
            chat.with_structured_output(Pet, method=method, strict=True).invoke("Hi"), Pet
        )
    asked = chat.bind_tools([paint], tool_choice="paint", strict=True).invoke("Hi")
    result = paint.invoke(asked.tool_calls[0])
    assert (
        chat.bind_tools([paint]).invoke([HumanMessage("Hi"), asked, result], max_tokens=9).content
    )


def test_logprobs_with_echo_equal_stock_transformers(client, path):
    ids = tiny.some_ids(200)
    wanted = tiny.stock_model(path)(torch.tensor([ids])).logits[0].log_softmax(1)[:-1]
    reply = client.completions.create(
        model="m", prompt=[ids, ids[:9]], echo=True, logprobs=3, max_tokens=0
    )
    long, short = (choice.logprobs for choice in reply.choices)
    assert long.token_logprobs[0] is None and short.token_logprobs == long.token_logprobs[:9]
    np.testing.assert_allclose(long.token_logprobs[1:], wanted[range(199), ids[1:]], atol=0.01)
    np.testing.assert_allclose(
        [max(top.values()) for top in long.top_logprobs[1:]], wanted.amax(1), atol=0.01
    )
    assert (reply.usage.prompt_tokens, reply.usage.completion_tokens) == (209, 0)


def test_chat_logprobs_spell_the_reply_streamed_or_not(client):
    request = dict(
        model="m", messages=HELLO, logprobs=True, top_logprobs=2, max_tokens=20, temperature=0
    )
    request |= dict(
        response_format={"type": "json_schema", "json_schema": {"schema": {"const": "é"}}}
    )
    choice = client.chat.completions.create(**request).choices[0]
    assert (
        b"".join(bytes(entry.bytes) for entry in choice.logprobs.content[:-1]).decode()
        == choice.message.content
    )
    assert all(
        e.logprob <= e.top_logprobs[0].logprob and len(e.top_logprobs) == 2
        for e in choice.logprobs.content
    )
    chunks = client.chat.completions.create(**request, stream=True)
    assert [
        e for chunk in chunks for e in chunk.choices[0].logprobs.content
    ] == choice.logprobs.content


def test_lm_eval_through_the_server_equals_verify(quantized, teacher, tmp_path):
    words = tiny.prose().split()
    rows = [
        dict(query=" ".join(words[i : i + 12]), choices=words[i + 12 : i + 16], gold=i % 4)
        for i in range(24)
    ]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    task = dict(task="mine", dataset_path="json", test_split="test", output_type="multiple_choice")
    task |= dict(doc_to_text="query", doc_to_choice="choices", doc_to_target="gold")
    task |= dict(
        dataset_kwargs=dict(
            data_files=dict(test=str(tmp_path / "rows.jsonl")), cache_dir=str(tmp_path / "cache")
        )
    )
    (tmp_path / "mine.yaml").write_text(json.dumps(task))
    wanted = verify(
        quantized, teacher=teacher, tasks=["mine"], task_folder=tmp_path, seq_len=8, windows=1
    ).tasks["mine"]
    with served(load(quantized, backend="cpu")) as port:
        found = lm_eval.simple_evaluate(
            "local-completions",
            dict(
                model="m",
                base_url=f"http://127.0.0.1:{port}/v1/completions",
                tokenizer=str(teacher),
                tokenizer_backend="huggingface",
                batch_size=8,
            ),
            ["mine"],
            task_manager=TaskManager(include_path=str(tmp_path), include_defaults=False),
        )["results"]["mine"]
    assert wanted.keys() == {"acc", "acc_norm"}
    assert {name: found[f"{name},none"] for name in wanted} == {
        name: s["student"] for name, s in wanted.items()
    }


def test_reasoning_comes_apart_whole_and_streamed(chat_file):
    with client_of(scripted(chat_file, "<think>\nWell.\n</think>\n\nYes." + tiny.END)[0]) as client:
        message = client.chat.completions.create(model="m", messages=HELLO).choices[0].message
        deltas = [
            c.choices[0].delta
            for c in client.chat.completions.create(model="m", messages=HELLO, stream=True)
        ]
    assert (message.reasoning_content, message.content) == ("Well.", "Yes.")
    assert "".join(getattr(delta, "reasoning_content", "") for delta in deltas) == "Well."
    assert "".join(delta.content for delta in deltas) == "Yes."


def test_other_origins_are_let_in_only_by_name(chat_file):
    friend, body = "http://localhost:3000", b'{"prompt": "a", "max_tokens": 1}'
    with (
        served(load(chat_file), origins=[friend], key=KEY) as port,
        httpx2.Client(trust_env=False) as http,
    ):
        own = f"http://127.0.0.1:{port}"
        for origin, status in (friend, 200), (own, 200), ("http://localhost:4000", 403):
            reply = http.post(
                f"{own}/v1/completions",
                content=body,
                headers={"origin": origin, "authorization": f"Bearer {KEY}"},
            )
            assert reply.status_code == status
            assert reply.headers.get("access-control-allow-origin") == (
                friend if origin == friend else None
            )
        asking = {
            "origin": friend,
            "access-control-request-method": "POST",
            "access-control-request-headers": "authorization",
        }
        assert http.options(f"{own}/v1/completions", headers=asking).status_code == 200
