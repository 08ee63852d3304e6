"""Groups of options that several commands take."""

import json
from collections.abc import Callable
from functools import reduce
from typing import Any, BinaryIO

import click

from .console import backend_option, complete_path

_Decorator = Callable[[Any], Any]


def _together(*decorators: _Decorator) -> _Decorator:
    return lambda command: reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


def _read_schema(_context: object, _parameter: object, file: BinaryIO | None) -> Any:
    if file is None:
        return None
    try:
        schema = json.load(file)
    except (ValueError, RecursionError) as error:
        raise click.BadParameter(f"{file.name} is not JSON: {error}.") from None
    if not isinstance(schema, dict):
        raise click.BadParameter(f"{file.name} must hold one JSON object.")
    return schema


engine_options = _together(
    backend_option,
    click.option("--threads", type=click.IntRange(1), help="[default: the fast physical cores]"),
    click.option(
        "--context",
        type=click.IntRange(1),
        help="In tokens.  [default: up to 32768, as memory allows]",
    ),
    click.option(
        "--kv-bits",
        type=click.Choice([16, 8]),
        help="Of the KV cache.  [default: 8 on the native engine]",
    ),
)

model_options = _together(click.argument("file", shell_complete=complete_path), engine_options)

sampling_options = _together(
    click.option("--temperature", type=click.FloatRange(0, 1000), help="0 is greedy."),
    click.option("--top-k", type=click.IntRange(0), help="0 keeps every token."),
    click.option("--top-p", type=click.FloatRange(0, 1), help="1 keeps every token."),
    click.option("--min-p", type=click.FloatRange(0, 1), help="0 keeps every token."),
    click.option("--repetition-penalty", type=click.FloatRange(0.01, 100), help="1 is none."),
    click.option(
        "--presence-penalty", type=click.FloatRange(-2, 2), help="For any token used before."
    ),
    click.option("--frequency-penalty", type=click.FloatRange(-2, 2), help="For each earlier use."),
    click.option("--seed", type=int, help="Makes sampling repeatable."),
    click.option("--stop", metavar="TEXT", multiple=True, help="End before this text."),
)

schema_option = click.option(
    "--json-schema",
    type=click.File("rb"),
    metavar="FILE",
    callback=_read_schema,
    help="Write only JSON that follows it.",
)
