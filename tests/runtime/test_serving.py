"""The server as an operator sees it: load, several models, defaults, metrics and the log."""

import os
import random
import socket
import subprocess
import sys
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx2
import ollama
import openai
import pytest
from prometheus_client.parser import text_string_to_metric_families

from shamanq_runtime import load
from shamanq_runtime.server import connections
from shamanq_runtime.server.app import Settings, make_app
from shamanq_runtime.server.cards import card_of
from shamanq_runtime.server.library import Library
from tests import tiny
from tests.runtime.apis import APIS, Chat, Ollama
from tests.runtime.serving import KEY, client_of, served, wait_for_requests
from tests.runtime.test_apis import HELLO, post
from tests.scripted import scripted
from tools.serving import ROUTES, opened_stream


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, families = tmp_path_factory.mktemp("several"), ("qwen3", "llama", "gpt2")
    return [tiny.packed_file(folder / f"{f}.sqpk", f, template=tiny.TEMPLATE) for f in families]


def library_of(files, room_for):
    cards = [card_of(str(path), "cpu", None, None, None) for path in files]
    return Library(cards, sum(sorted(card.memory for card in cards)[-room_for:]))


@pytest.mark.parametrize("parallel", [1, 4])
def test_one_token_does_not_wait_for_all_of_128_choices(chat_file, parallel):
    other_came = threading.Event()
    model, engine = scripted(chat_file, [lambda: other_came.wait(60) and 70])
    with client_of(model, parallel=parallel) as client, ThreadPoolExecutor(2) as clients:
        create, port = client.completions.create, client.base_url.port
        many = clients.submit(create, model="m", prompt="aa", n=128, max_tokens=10)
        wait_for_requests(port, 1)
        one = clients.submit(create, model="m", prompt=[1, 2, 3], max_tokens=1)
        wait_for_requests(port, 2)
        time.sleep(0.2)  # for it to be checked, which nothing shows
        other_came.set()
        assert (one.result().usage.total_tokens, len(many.result().choices)) == (4, 128)
    assert [ids for ids, _ in engine.calls].index([1, 2, 3]) <= 20


@pytest.mark.parametrize("route", ROUTES)
def test_a_client_that_stops_reading_loses_its_place_and_its_work(chat_file, monkeypatch, route):
    monkeypatch.setattr(connections, "STALL_SECONDS", 0.2)
    (model, engine), log = scripted(chat_file, [70], 10**7), []
    with (
        served(model, max_queue=0, log=log) as port,
        opened_stream(port, route, "a", 10**7) as stuck,
    ):
        assert stuck.recv(12) == b"HTTP/1.1 200"
        wait_for_requests(port, 0)
        assert Chat(port).ask(HELLO, tokens=2).text
        steps = len(engine.calls)
        time.sleep(0.05)
        assert len(engine.calls) == steps and " 499 " in log[0]


def test_a_client_that_is_slow_to_read_holds_no_place_and_gets_it_all(chat_file):
    with (
        served(scripted(chat_file, [70], 10**4)[0], max_queue=0) as port,
        opened_stream(port, ROUTES[0], "a", 2000) as slow,
    ):
        assert slow.recv(12) == b"HTTP/1.1 200"
        wait_for_requests(port, 0)
        assert Chat(port).ask(HELLO, tokens=2).text
        assert slow.makefile("rb").read().count(b"data: ") == 2001


def test_a_body_that_never_comes_gets_408(chat_file, monkeypatch):
    monkeypatch.setattr(connections, "STALL_SECONDS", 0.1)
    with served(load(chat_file)) as port, socket.create_connection(("127.0.0.1", port)) as client:
        client.sendall(b"POST /api/chat HTTP/1.1\r\nhost: localhost\r\ncontent-length: 9\r\n\r\n{")
        assert client.recv(12) == b"HTTP/1.1 408"


def test_a_hundred_clients_of_all_apis_of_whom_a_third_stall_or_leave(chat_file):
    model = load(chat_file, backend="cpu")
    wanted = [model.chat(f"I am {i}", temperature=0, max_tokens=12).text for i in range(100)]

    def act(index):
        if index % 3 == 0:
            with opened_stream(port, ROUTES[index % 4], "a", 200):
                time.sleep(random.Random(index).random() * 0.3)
            return "left"
        client, history = clients[index % 4], [{"role": "user", "content": f"I am {index}"}]
        try:
            return client.ask(history, stream=index % 8 > 3, tokens=12).text == wanted[index]
        except client.errors as error:
            return error.status_code

    with served(model, parallel=4, max_queue=16) as port, ThreadPoolExecutor(100) as threads:
        clients = [api(port) for api in APIS]
        outcomes = list(threads.map(act, range(100)))
        wait_for_requests(port, 0)
        assert set(outcomes) <= {True, 429, "left"} and True in outcomes
        assert [act(index) for index in (1, 2, 4, 7)] == [True] * 4


def test_log_probabilities_are_bounded(chat_file, monkeypatch):
    model, engine = scripted(chat_file, [70], 10**5)
    with served(model) as port:
        huge = post(port, "/v1/completions", prompt="a" * 1000, echo=True, logprobs=100, n=96)
        assert huge.status_code == 400 and "500,000" in huge.text and not engine.calls
        monkeypatch.setattr("shamanq_runtime.server.request.MOST_SCORES", 60)
        endless = post(port, "/v1/chat/completions", messages=HELLO, top_logprobs=2, n=2).json()
        assert endless["usage"]["completion_tokens"] == 20


def test_models_are_loaded_on_demand_and_the_least_used_goes(files):
    library = library_of(files, room_for=2)
    engine = weakref.ref(library.named("qwen3").generator.scheduler._engine)
    with served(library) as port:
        client = Ollama(port).client

        def loaded():
            return {model.model for model in client.ps().models}

        assert [m.size for m in client.list().models] == [path.stat().st_size for path in files]
        assert loaded() == {"qwen3"}
        for path, api in zip(files, APIS[1:], strict=True):
            wanted = load(path, backend="cpu").chat(HELLO, temperature=0, max_tokens=40).text
            assert api(port).ask(HELLO, model=path.stem).text == wanted
            with pytest.raises(api.errors, match="'llama', 'gpt2'") as refusal:
                api(port).ask(HELLO, model="other")
            assert refusal.value.status_code == 404
        assert loaded() == {"llama", "gpt2"} and engine() is None
        assert client.generate("gpt2", keep_alive=0).done_reason == "unload"
        assert client.chat("qwen3:latest").done_reason == "load" and loaded() == {"llama", "qwen3"}
        shown = client.show("gpt2")
        assert (shown.template, shown.modelinfo["gpt2.context_length"]) == (tiny.TEMPLATE, 256)
        assert loaded() == {"llama", "qwen3"}
        with pytest.raises(ollama.ResponseError, match="not found"):
            client.show("other")


def test_models_that_do_not_fit_together_take_turns(files):
    library, most = library_of(files, room_for=1), []
    wanted = [load(path).chat(HELLO, temperature=0, max_tokens=40).text for path in files]

    def ask(index):
        most.append(len(library.loaded))
        return client.ask(HELLO, model=files[index % 3].stem).text

    with served(library, parallel=4) as port, ThreadPoolExecutor(9) as threads:
        client = Chat(port)
        assert list(threads.map(ask, range(18))) == wanted * 6
    assert max(most) == 1


def test_bad_files_and_budgets_are_refused_at_the_start(run, files, tmp_path):
    assert "Raise --max-memory" in run("serve", *files, "--max-memory=1kB", status=1).stderr
    assert "same name" in run("serve", files[0], files[0], status=1).stderr
    assert "Cannot open" in run("serve", files[0], tmp_path / "none.sqpk", status=1).stderr


def test_every_route_but_the_page_and_health_is_behind_the_key_and_the_origin_check(files):
    library = library_of(files, 1)
    paths = [route.path for route in make_app(library, Settings(), print).routes]
    guarded = [p for p in paths if p not in ("/", "/health") and not p.startswith("/page/")]
    foreign = {"x-api-key": KEY, "origin": "http://other.example"}
    with served(library, key=KEY) as port, httpx2.Client(trust_env=False) as http:
        for path, method in ((path, method) for path in guarded for method in ("GET", "POST")):
            url = f"http://127.0.0.1:{port}{path}"
            assert http.request(method, url).status_code == 401
            assert http.request(method, url, headers=foreign).status_code == 403
    assert len(guarded) > 15


def test_flags_as_defaults_the_key_from_the_environment_metrics_and_the_log(files):
    command = [
        sys.executable,
        "-c",
        "from shamanq_runtime.cli import main; main()",
        "serve",
        *files,
    ]
    command += ["--backend=cpu", "--port=0", "--max-tokens=5", "--temperature=0"]
    endless = dict(logit_bias={tiny.END_ID: -100})
    environment = os.environ | {"SHAMANQ_API_KEY": KEY}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=environment) as server:
        try:
            port = httpx2.URL(server.stderr.readline().split()[-1]).port
            create = partial(Chat(port).client.completions.create, model="llama", **endless)
            replies = [create(prompt="private", max_tokens=n) for n in (None, 7)]
            with pytest.raises(openai.AuthenticationError):
                Chat(port, "private").client.models.retrieve("private")
            url, key = f"http://127.0.0.1:{port}/metrics", {"x-api-key": KEY}
            metrics = httpx2.get(url, headers=key, trust_env=False).text
        finally:
            server.terminate()
        log = server.stderr.read()
    generate = partial(load(files[1]).generate, "private", temperature=0, **endless)
    wanted = [generate(max_tokens=n).text for n in (5, 7)]
    assert [reply.choices[0].text for reply in replies] == wanted
    families = text_string_to_metric_families(metrics)
    found = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert found["shamanq_requests_total", "/v1/completions", "200"] == 2
    names = [f"shamanq_{kind}_tokens_total" for kind in ("prompt", "cached", "generated")]
    assert [found[name, "llama"] for name in names] == [14, 6, 12]
    assert len(log.splitlines()) == 1 + 3 and "model=llama prompt=7 cached=6 generated=7" in log
    assert "private" not in log + metrics
