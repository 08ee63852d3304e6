"""Metrics and a log line for each request. Neither holds any text that a client wrote."""

import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import prometheus_client as prometheus
from starlette.responses import Response

from ..cli.console import printable
from .usage import Usage
from .worker import Worker

_SECONDS = 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300, 600
_POLLED = "/health", "/metrics"


class Monitor:
    def __init__(self, worker: Worker, log: Callable[[str], None]) -> None:
        self._log = log
        registry = self._registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)

        def counter(name: str, about: str, *labels: str) -> prometheus.Counter:
            return prometheus.Counter(name, about, labels, "shamanq", registry=registry)

        def histogram(name: str, about: str) -> prometheus.Histogram:
            return prometheus.Histogram(
                name, about, ["model"], "shamanq", registry=registry, buckets=_SECONDS
            )

        def gauge(name: str, about: str, value: Callable[[], float]) -> None:
            prometheus.Gauge(name, about, (), "shamanq", registry=registry).set_function(value)

        self._requests = counter("requests", "Finished requests.", "route", "status")
        self._prompt = counter("prompt_tokens", "Tokens of prompts, cached ones included.", "model")
        self._cached = counter("cached_tokens", "Tokens of prompts that did not run.", "model")
        self._generated = counter("generated_tokens", "Tokens of replies.", "model")
        self._first_token = histogram("first_token_seconds", "From a request to its first token.")
        self._duration = histogram("request_seconds", "From a request to its last token.")
        running = worker.slots.held
        library = worker.library
        gauge("requests_running", "Requests that hold a slot.", lambda: len(running))
        gauge("requests_waiting", "Other requests.", lambda: len(worker.jobs - running.keys()))
        gauge("models_loaded", "Models in memory.", lambda: len(library.loaded))

    def metrics(self) -> Response:
        text = prometheus.generate_latest(self._registry)
        return Response(text, media_type=prometheus.CONTENT_TYPE_LATEST)

    def record(self, method: str, route: str, usage: Usage) -> None:
        if route in _POLLED and usage.status == 200:
            return
        self._requests.labels(route, usage.status).inc()
        stamp = time.strftime("%Y-%m-%dT%H:%M:%S%z")
        line = f"{stamp} {method[:7]} {route} {usage.status} seconds={usage.seconds:.2f}"
        line += f" model={usage.model}" if usage.model else ""
        if usage.first_token:
            self._prompt.labels(usage.model).inc(usage.prompt_tokens)
            self._cached.labels(usage.model).inc(usage.cached_tokens)
            self._generated.labels(usage.model).inc(usage.output_tokens)
            self._first_token.labels(usage.model).observe(usage.first_token)
            self._duration.labels(usage.model).observe(usage.last_token)
            line += f" prompt={usage.prompt_tokens} cached={usage.cached_tokens}"
            line += f" generated={usage.output_tokens} first_token={usage.first_token:.2f}"
        self._log(line)


@contextmanager
def background_log() -> Iterator[Callable[[str], None]]:
    """Write lines to standard error. If nobody reads it, lines are lost and serving goes on."""
    lines: queue.Queue[str] = queue.Queue(10_000)

    def put(line: str) -> None:
        with suppress(queue.Full):
            lines.put_nowait(line)

    def write() -> None:
        while line := lines.get():
            with suppress(OSError):  # not through the stream, whose lock Python needs to exit
                os.write(sys.stderr.fileno(), f"{printable(line)}\n".encode(errors="replace"))

    writer = threading.Thread(target=write, name="shamanq-log", daemon=True)
    writer.start()
    try:
        yield put
    finally:
        put("")
        writer.join(1)
