import contextlib
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import httpx2
import openai
import pytest
import uvicorn

from shamanq_runtime import load
from shamanq_runtime.server.app import MAX_BODY_BYTES, make_app
from tests import tiny
from tests.scripted import scripted

KEY, HELLO = "secret", [{"role": "user", "content": "Hello"}]


def client_at(url, key=KEY):
    return openai.OpenAI(
        base_url=url,
        api_key=key,
        max_retries=0,
        http_client=openai.DefaultHttpxClient(trust_env=False),
    )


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


@contextlib.contextmanager
def served(model, max_queue, parallel=1):
    with socket.create_server(("127.0.0.1", 0)) as bound:
        server = uvicorn.Server(
            uvicorn.Config(make_app(model, "m", None, max_queue, parallel), log_level="error")
        )
        thread = threading.Thread(target=server.run, args=([bound],))
        thread.start()
        try:
            yield bound.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join()


def wait_for_requests(port, count):
    for _ in range(2000):
        if (
            httpx2.get(f"http://127.0.0.1:{port}/health", trust_env=False).json()["requests"]
            == count
        ):
            return
        time.sleep(0.01)
    pytest.fail(f"the server never had {count} requests")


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
    assert last.usage == reply.usage


@pytest.mark.parametrize(
    "extra",
    [
        dict(n=2),
        dict(logprobs=True),
        dict(presence_penalty=0.5),
        dict(logit_bias={"1": 5}),
        dict(tools=[{"type": "function"}]),
        dict(response_format={"type": "json_object"}),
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
        ("embeddings", b"{}", 404),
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


def test_twenty_clients_each_get_their_own_answer(url, model):
    client = client_at(url)

    def ask(index):
        return (
            client.completions.create(model="m", prompt=f"Client {index}", seed=index)
            .choices[0]
            .text
        )

    with ThreadPoolExecutor(20) as clients:
        answers = list(clients.map(ask, range(20)))
    assert answers == [model.generate(f"Client {i}", seed=i, max_tokens=16).text for i in range(20)]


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
                b"POST /v1/completions HTTP/1.1\r\nhost: x\r\ncontent-length: %d\r\n\r\n%s"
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
        while len(model._scheduler._running) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        return 40

    model, engine = scripted(chat_file, [once_all_have_come, *[40] * 100])
    with served(model, max_queue=0, parallel=3) as port, ThreadPoolExecutor(3) as clients:
        create = client_at(f"http://127.0.0.1:{port}/v1").completions.create
        answers = list(clients.map(lambda p: create(model="m", prompt=p, max_tokens=9), "abc"))
    assert [answer.usage.completion_tokens for answer in answers] == [9] * 3
    assert [1, 1, 1] in engine.batches
