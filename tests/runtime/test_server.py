import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx2
import openai
import pytest

from shamanq_runtime import load
from shamanq_runtime.server.bodies import MAX_BODY_BYTES
from tests import tiny
from tests.runtime.serving import KEY, client_at, client_of, served, wait_for_requests
from tests.scripted import ids_of, scripted

HELLO = [{"role": "user", "content": "Hello"}]


@pytest.fixture(scope="module")
def url(chat_file):
    command = [sys.executable, "-c", "from shamanq_runtime.cli import main; main()"]
    command += ["serve", chat_file, "--backend", "cpu", "--port", "0", "--api-key", KEY]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process.stderr.readline().split()[-1]
        finally:
            process.terminate()
        assert "Traceback" not in process.stderr.read()


@pytest.fixture(scope="module")
def model(chat_file):
    return load(chat_file, backend="cpu")


def test_models_and_the_key(url):
    assert url.startswith("http://127.0.0.1:")
    assert [card.id for card in client_at(url).models.list()] == ["chat"]
    assert client_at(url).models.retrieve("chat").id == "chat"
    with pytest.raises(openai.AuthenticationError):
        client_at(url, "wrong").completions.create(model="chat", prompt="a")


def test_completions_whole_and_streamed(url, model):
    wanted, request = (
        model.generate("Once", max_tokens=16, seed=4),
        dict(model="any", prompt="Once", seed=4),
    )
    reply = client_at(url).completions.create(**request, n=1, frequency_penalty=0)
    assert (reply.choices[0].text, reply.choices[0].finish_reason) == (
        wanted.text,
        wanted.finish_reason,
    )
    assert (reply.usage.prompt_tokens, reply.usage.total_tokens) == (4, 4 + len(wanted.token_ids))
    chunks = client_at(url).completions.create(**request, stream=True)
    assert "".join(chunk.choices[0].text for chunk in chunks) == wanted.text


def test_chat_with_parts_stop_and_streamed_usage(url, model):
    whole = model.chat(HELLO, max_tokens=30, seed=1).text
    stop = next(letter for letter in whole[3:] if letter.isascii() and letter not in whole[:3])
    parts = [{"type": "text", "text": "Hel"}, {"type": "text", "text": "lo"}]
    request = dict(
        model="chat",
        messages=[{"role": "user", "content": parts}],
        seed=1,
        stop=[stop],
        max_completion_tokens=30,
    )
    reply = client_at(url).chat.completions.create(**request)
    assert (reply.choices[0].message.content, reply.choices[0].finish_reason) == (
        whole.partition(stop)[0],
        "stop",
    )
    *chunks, last = client_at(url).chat.completions.create(
        **request, stream=True, stream_options={"include_usage": True}
    )
    assert "".join(chunk.choices[0].delta.content for chunk in chunks) == whole.partition(stop)[0]
    assert (chunks[0].choices[0].delta.role, chunks[-1].choices[0].finish_reason) == (
        "assistant",
        "stop",
    )
    assert last.usage.total_tokens == reply.usage.total_tokens
    assert last.usage.prompt_tokens_details.cached_tokens == reply.usage.prompt_tokens - 1


@pytest.mark.parametrize(
    "extra",
    [
        dict(audio={"voice": "any"}),
        dict(best_of=2),
        dict(logit_bias={"word": 5}),
        dict(response_format={"type": "json_schema"}),
        dict(add_generation_prompt=False),
        dict(temperature=3),
        dict(max_tokens="many"),
        dict(messages=[{"role": "user", "content": [{"type": "image_url", "image_url": {}}]}]),
    ],
    ids=lambda extra: next(iter(extra)),
)
def test_what_we_lack_is_refused_by_name(url, extra):
    with pytest.raises(openai.BadRequestError) as refusal:
        client_at(url).chat.completions.create(model="chat", messages=HELLO, extra_body=extra)
    assert refusal.value.param == next(iter(extra)) and refusal.value.param in refusal.value.message


@pytest.mark.parametrize(
    ("route", "body", "status"),
    [
        ("completions", b"{", 400),
        ("completions", b'{"prompt": "\\ud800"}', 400),
        ("completions", b'{"stream": true, "prompt": "%s"}' % (b"a" * 300), 400),
        ("completions", b" " * (MAX_BODY_BYTES + 1), 413),
        ("moderations", b"{}", 404),
    ],
    ids=["not JSON", "not Unicode", "too long", "too large", "no route"],
)
def test_errors_have_openais_shape(url, route, body, status):
    reply = httpx2.post(
        f"{url}/{route}", content=body, headers={"authorization": f"Bearer {KEY}"}, trust_env=False
    )
    assert reply.status_code == status and reply.json()["error"].keys() == {
        "message",
        "type",
        "param",
        "code",
    }


def test_a_hundred_clients_each_get_their_own_answer_or_429(url, model):
    client = client_at(url)

    def ask(index):
        try:
            reply = client.completions.create(model="m", prompt=f"Client {index}", seed=index)
        except openai.RateLimitError:
            return None
        return (
            reply.choices[0].text
            == model.generate(f"Client {index}", seed=index, max_tokens=16).text
        )

    with ThreadPoolExecutor(100) as clients:
        answers = list(clients.map(ask, range(100)))
    assert False not in answers and answers.count(True) >= 4 + 32


@pytest.mark.parametrize("stream", [b"true", b"false"])
def test_a_full_queue_gives_429_and_a_client_that_leaves_frees_the_model(chat_file, stream):
    gate, running = threading.Event(), threading.Event()

    def held():
        running.set()
        gate.wait(60)
        return tiny.TURN_ID

    model, engine = scripted(chat_file, [held])
    body = b'{"prompt": "a", "max_tokens": 200, "stream": %s}' % stream
    with served(model, max_queue=0) as port:
        client = client_at(f"http://127.0.0.1:{port}/v1")
        with socket.create_connection(("127.0.0.1", port)) as leaver:
            leaver.sendall(
                b"POST /v1/completions HTTP/1.1\r\nhost: localhost\r\ncontent-length: %d\r\n\r\n%s"
                % (len(body), body)
            )
            assert running.wait(60)
            with pytest.raises(openai.RateLimitError):
                client.completions.create(model="m", prompt="b")
        wait_for_requests(port, 0)
        gate.set()
        assert (
            client.completions.create(model="m", prompt="b", max_tokens=2).usage.completion_tokens
            == 2
        )
    assert len(engine.calls) == 1 + 2


def test_parallel_requests_decode_in_one_batch(chat_file):
    def once_all_have_come():
        deadline = time.monotonic() + 60
        while len(model._generator.scheduler._batcher.running) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        return 40

    model, engine = scripted(chat_file, [once_all_have_come, *[40] * 100])
    with served(model, max_queue=0, parallel=3) as port, ThreadPoolExecutor(3) as clients:
        create = client_at(f"http://127.0.0.1:{port}/v1").completions.create
        answers = list(clients.map(lambda p: create(model="m", prompt=p, max_tokens=9), "abc"))
    assert [answer.usage.completion_tokens for answer in answers] == [9] * 3
    assert [1, 1, 1] in engine.batches


@pytest.mark.parametrize(
    "extra",
    [
        dict(
            messages=[
                *HELLO,
                dict(role="assistant", content="Hi", tool_calls=[], annotations=[], refusal=None),
                *HELLO,
            ]
        ),
        dict(
            messages=[*HELLO, dict(role="assistant", content="Hi", reasoning_content="Hm"), *HELLO]
        ),
        dict(presence_penalty=1.5, top_k=-1, reasoning_effort="none"),
        dict(
            tools=[],
            tool_choice="auto",
            parallel_tool_calls=True,
            logprobs=False,
            logit_bias={},
            stop=None,
        ),
    ],
    ids=["empty fields", "reasoning", "other servers' options", "neutral values"],
)
def test_what_clients_commonly_send_is_served(url, extra):
    reply = client_at(url).chat.completions.create(
        model="m", messages=HELLO, max_tokens=2, extra_body=extra
    )
    assert reply.usage.completion_tokens == 2


def test_several_prompts_as_text_or_ids_with_several_choices_each(url, model):
    wanted = [
        model.generate(p, seed=7 + i, max_tokens=16).text for p in ("One", "Two") for i in (0, 1)
    ]
    for prompts in ["One", "Two"], [ids_of("One"), ids_of("Two")]:
        reply = client_at(url).completions.create(model="m", prompt=prompts, n=2, seed=7)
        assert [(c.index, c.text) for c in reply.choices] == list(enumerate(wanted))
        assert reply.usage.prompt_tokens == 6
    texts = ["", ""]
    for chunk in client_at(url).completions.create(
        model="m", prompt=ids_of("One"), n=2, seed=7, stream=True
    ):
        texts[chunk.choices[0].index] += chunk.choices[0].text
    assert texts == wanted[:2]


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (dict(stop=["a"] * 257), "stop.* at most 256"),
        (dict(stop="a" * 2000), "stop.* at most 1024"),
        (dict(prompt=["a"] * 300), "prompt.* at most 256"),
        (dict(prompt=[1, 9999]), "ids must be from 0 to 299"),
        (dict(prompt=["a"] * 200, n=2), "n times the prompts may be 256"),
        (dict(logprobs=101), "logprobs.* 100"),
        (dict(logit_bias={"9999": 1}), "logit_bias.* below 258"),
        (dict(max_tokens=0), "max_tokens.* at least 1"),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_a_refusal_names_the_field_and_its_limit(url, extra, words):
    with pytest.raises(openai.BadRequestError, match=words):
        client_at(url).completions.create(model="m", prompt="a", extra_body=extra)


def test_others_are_served_while_a_huge_prompt_is_tokenized(chat_file):
    model, begun, order = load(chat_file), threading.Event(), []
    encode, small_is_done = model._generator.vocabulary.encode, threading.Event()

    def watched(text, **options):
        begun.set()
        try:
            return encode(text, **options)
        finally:
            if len(text) > 1:
                assert small_is_done.wait(60)
            order.append(len(text))

    model._generator.vocabulary.encode = watched
    with client_of(model) as client, ThreadPoolExecutor(1) as other:
        huge = other.submit(client.completions.create, model="m", prompt="ab " * 1_300_000)
        assert begun.wait(60)
        client.completions.create(model="m", prompt="a", max_tokens=1)
        small_is_done.set()
        assert isinstance(huge.exception(), openai.BadRequestError)
    assert order == [1, 3_900_000]


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_gives_waiting_requests_503_and_a_clean_exit(tmp_path, sent):
    path = tiny.packed_file(tmp_path / "m.sqpk", max_position_embeddings=32768)
    command = [sys.executable, "-c", "from shamanq_runtime.cli import main; main()"]
    command += ["serve", path, "--backend", "cpu", "--port", "0", "--parallel", "1"]
    endless = dict(model="m", prompt="a", max_tokens=30_000, logit_bias={str(tiny.END_ID): -100})
    with (
        subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process,
        ThreadPoolExecutor(3) as clients,
    ):
        try:
            client = client_at(process.stderr.readline().split()[-1])
            running = clients.submit(list, client.completions.create(**endless, stream=True))
            waiting = [
                clients.submit(client.completions.create, **endless, stream=s)
                for s in (False, True)
            ]
            wait_for_requests(client.base_url.port, 3)
        finally:
            process.send_signal(sent)
        assert [job.exception().status_code for job in waiting] == [503, 503]
        assert "shutting down" in str(running.exception())
        assert process.wait(60) == 0 and "Traceback" not in process.stderr.read()
