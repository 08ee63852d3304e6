"""Serve FILE, and measure it through the openai client.

It prints what a schema costs, how many replies follow it, and the memory over many requests.
"""

import json
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import jsonschema
import openai
import psutil

_PERSON = {
    "type": "object",
    "properties": {"name": {"type": "string"}, "age": {"type": "integer"}},
    "required": ["name", "age"],
    "additionalProperties": False,
}
_SHORT = {
    **_PERSON,
    "properties": {"name": {"type": "string", "maxLength": 30}, "age": {"enum": [7, 70]}},
}
_PEOPLE = {"type": "array", "items": _SHORT, "minItems": 1000}
_CLIENTS = 100


def following(schema: dict[str, Any]) -> dict[str, Any]:
    return {"response_format": {"type": "json_schema", "json_schema": {"schema": schema}}}


def decode_speed(client: openai.OpenAI, seed: int, extra: dict[str, Any]) -> float:
    started = time.perf_counter()
    reply = client.completions.create(
        model="m", prompt="a", max_tokens=256, seed=seed, extra_body=extra
    )
    assert reply.usage
    return reply.usage.completion_tokens / (time.perf_counter() - started)


def report_cost(client: openai.OpenAI, rounds: int) -> None:
    cases = {
        "no schema": {},
        "one long string": following(_PERSON),
        "many short fields": following(_PEOPLE),
    }
    runs = [
        [decode_speed(client, seed, extra) for extra in cases.values()]
        for seed in range(rounds + 1)
    ]
    speeds = [*map(statistics.median, zip(*runs[1:], strict=True))]
    for name, speed in zip(cases, speeds, strict=True):
        click.echo(f"{name:18} {speed:7.1f} tokens/s, {speed / speeds[0]:.0%}")


def report_validity(client: openai.OpenAI, replies: int) -> None:
    choices = client.chat.completions.create(
        model="m",
        messages=[{"role": "user", "content": "Invent a person."}],
        n=replies,
        seed=0,
        extra_body=following(_PERSON),
    ).choices
    valid = 0
    for choice in choices:
        with suppress(ValueError, jsonschema.ValidationError):
            jsonschema.validate(json.loads(choice.message.content or ""), _PERSON)
            valid += 1
    cut = sum(choice.finish_reason == "length" for choice in choices)
    click.echo(f"{valid} of {replies} replies are valid; {cut} were ended at the limit")


def report_memory(client: openai.OpenAI, server: psutil.Process, requests: int) -> None:
    def ask(index: int) -> None:
        client.completions.create(model="m", prompt=f"{index} " * 8, max_tokens=4, seed=index)

    with ThreadPoolExecutor(_CLIENTS) as clients:
        for done in range(_CLIENTS, requests + 1, _CLIENTS):
            list(clients.map(ask, range(done - _CLIENTS, done)))
            click.echo(f"{server.memory_info().rss / 1e6:.0f} MB resident after {done} requests")


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("--rounds", default=5, show_default=True, help="Of the timing; 0 skips it.")
@click.option("--replies", default=50, show_default=True)
@click.option("--requests", default=1000, show_default=True)
def main(file: Path, rounds: int, replies: int, requests: int) -> None:
    command = ["shamanq-run", "serve", str(file), "--port", "0", "--max-queue", str(_CLIENTS)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            assert server.stderr
            url, direct = (
                server.stderr.readline().split()[-1],
                openai.DefaultHttpxClient(trust_env=False),
            )
            client = openai.OpenAI(base_url=url, api_key="none", http_client=direct)
            if rounds:
                report_cost(client, rounds)
            if replies:
                report_validity(client, replies)
            report_memory(client, psutil.Process(server.pid), requests)
        finally:
            server.terminate()


if __name__ == "__main__":
    main()
