"""A server in this process, and clients that go straight to it."""

import contextlib
import socket
import threading
import time

import httpx2
import openai
import pytest

from shamanq_runtime.server.app import Settings, make_app
from shamanq_runtime.server.cards import Card
from shamanq_runtime.server.library import Library
from shamanq_runtime.server.listening import Server

KEY = "secret"


def client_at(url, key=KEY):
    return openai.OpenAI(
        base_url=url,
        api_key=key,
        max_retries=0,
        http_client=openai.DefaultHttpxClient(trust_env=False),
    )


@contextlib.contextmanager
def served(model, max_queue=32, parallel=1, key=None, origins=(), defaults=None, log=None):
    """`model` is a Model, which is served as "m", or a Library."""
    if not isinstance(model, Library):
        sizes = dict(file_bytes=0, modified=0, memory=0, context=model.context)
        card = Card(name="m", manifest=None, template="", load=lambda: model._generator, **sizes)
        library = Library([card], 0)
    else:
        library = model
    limits = dict(parallel=parallel, max_queue=max_queue)
    settings = Settings(api_key=key, origins=origins, defaults=defaults or {}, **limits)
    with socket.create_server(("127.0.0.1", 0)) as bound:
        server = Server(make_app(library, settings, ([] if log is None else log).append))
        thread = threading.Thread(target=server.run, args=([bound],))
        thread.start()
        try:
            yield bound.getsockname()[1]
        finally:
            server.should_exit = True
            thread.join()


@contextlib.contextmanager
def client_of(model, **settings):
    with served(model, **settings) as port, client_at(f"http://127.0.0.1:{port}/v1") as client:
        yield client


def wait_for_requests(port, count):
    for _ in range(2000):
        health = httpx2.get(f"http://127.0.0.1:{port}/health", trust_env=False).json()
        if health["requests"] == count:
            return
        time.sleep(0.01)
    pytest.fail(f"the server never had {count} requests")
