"""Serve FILE, and measure how it shares itself out.

First a long prompt is prefilled beside a running stream, while short requests come. Then crowds
of clients use all four chat APIs, and a third of them stall or leave.
"""

import itertools
import json
import random
import re
import socket
import statistics
import threading
import time
import urllib.request
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import click
import openai
import psutil

from shamanq_runtime.engines.native.engine import NativeEngine
from tools.serving import ROUTES, client_at, opened_stream, running_server

_SHORT, _SAMPLES, _CROWD = 24, 7, 100
_ENDING = re.compile(rb'\[DONE]|response\.(completed|incomplete)|message_stop|"done": true')


def first_token(client: openai.OpenAI, tokens: int) -> float:
    """The prompt is random, so that no cache holds it."""
    prompt, started = random.choices(range(100, 250), k=tokens), time.perf_counter()
    client.completions.create(model="m", prompt=prompt, max_tokens=1)
    return time.perf_counter() - started


def stream_until(client: openai.OpenAI, done: threading.Event, arrivals: list[float]) -> None:
    """Replies are short, so that their speed does not fall with their length."""
    while not done.is_set():
        for _ in client.completions.create(
            model="m", prompt="1, 2, 3,", max_tokens=200, temperature=0, stream=True
        ):
            arrivals.append(time.perf_counter())


def report_fairness(client: openai.OpenAI, length: int) -> None:
    alone = statistics.median(first_token(client, _SHORT) for _ in range(_SAMPLES))
    prefill = first_token(client, length)
    chunk = prefill * NativeEngine.chunk / length
    done, arrivals = threading.Event(), list[float]()

    def speed_during(work: Callable[[], object]) -> tuple[float, float]:
        first, started = len(arrivals), time.perf_counter()
        work()
        times = [started, *arrivals[first:], time.perf_counter()]
        longest = max(b - a for a, b in itertools.pairwise(times))
        return (len(times) - 2) / (times[-1] - started), longest

    def long_and_short() -> None:
        long = threads.submit(first_token, client, length)
        while not long.done():
            time.sleep(prefill / _SAMPLES)
            waits.append(first_token(client, _SHORT))
        waits.append(long.result())

    waits: list[float] = []
    with ThreadPoolExecutor(2) as threads:
        stream = threads.submit(stream_until, client, done, arrivals)
        try:
            free, _ = speed_during(lambda: time.sleep(prefill / 4))
            shared, pause = speed_during(long_and_short)
        finally:
            done.set()
        stream.result()
    *shorts, slowed = waits
    click.echo(f"{length:,} tokens: {prefill:.1f} s alone, {slowed:.1f} s beside the others")
    click.echo(
        f"first token of {_SHORT}: {alone:.3f} s alone; beside them {statistics.median(shorts):.3f}"
        f" s, at worst {max(shorts):.3f}; three times alone and a chunk are {3 * alone + chunk:.3f}"
    )
    click.echo(
        f"stream: {free:.1f} tokens/s alone, {shared:.1f} beside them, {shared / free:.0%};"
        f" longest pause {pause:.2f} s"
    )


def visit(port: int, index: int, stalled: ExitStack) -> str:
    route, kind = ROUTES[index % len(ROUTES)], index % 6
    time.sleep(random.random())
    client = opened_stream(port, route, f"Count from {index} on.", 8 if kind > 1 else 60)
    if kind == 0:
        stalled.enter_context(client)
        return "stalled"
    with client:
        if kind == 1:
            time.sleep(random.random())
            return "left"
        return _outcome(client)


def _outcome(client: socket.socket) -> str:
    reply = client.makefile("rb").read()
    if reply.startswith(b"HTTP/1.1 429") and "error" in json.loads(reply.split(b"\r\n\r\n")[1]):
        return "got 429"
    return "answered" if _ENDING.search(reply) else "FAILED"


def report_crowds(pid: int, port: int, rounds: int) -> None:
    server, direct = (
        psutil.Process(pid),
        urllib.request.build_opener(urllib.request.ProxyHandler({})),
    )
    for _ in range(rounds):
        with ExitStack() as stalled, ThreadPoolExecutor(_CROWD) as clients:
            outcomes = Counter(clients.map(lambda i: visit(port, i, stalled), range(_CROWD)))
            while json.load(direct.open(f"http://127.0.0.1:{port}/health"))["requests"]:
                time.sleep(0.2)
            busy = server.cpu_percent(interval=1)
        told = ", ".join(f"{count} {outcome}" for outcome, count in sorted(outcomes.items()))
        click.echo(f"{told}; then {busy:.0f}% of a core, {server.memory_info().rss / 1e6:.0f} MB")


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("--prompt-tokens", default=4000, show_default=True, help="0 skips that part.")
@click.option("--crowds", default=8, show_default=True)
def main(file: Path, prompt_tokens: int, crowds: int) -> None:
    if prompt_tokens:
        with running_server(file) as (_, port), client_at(port) as client:
            report_fairness(client, prompt_tokens)
    with running_server(file) as (pid, port):
        report_crowds(pid, port, crowds)


if __name__ == "__main__":
    main()
