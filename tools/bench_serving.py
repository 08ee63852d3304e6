"""Serve FILE, and measure it through the openai client.

It prints what a schema costs, and how many replies follow it.
"""

import json
import statistics
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import jsonschema
import openai

from tools.serving import client_at, running_server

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


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("--rounds", default=5, show_default=True, help="Of the timing; 0 skips it.")
@click.option("--replies", default=50, show_default=True)
def main(file: Path, rounds: int, replies: int) -> None:
    with running_server(file) as (_, port), client_at(port) as client:
        if rounds:
            report_cost(client, rounds)
        if replies:
            report_validity(client, replies)


if __name__ == "__main__":
    main()
