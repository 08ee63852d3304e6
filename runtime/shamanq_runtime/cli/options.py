"""Groups of options that several commands take."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import click

from .console import backend_option

_Decorator = Callable[[Any], Any]


def _together(*decorators: _Decorator) -> _Decorator:
    return lambda command: reduce(lambda inner, outer: outer(inner), reversed(decorators), command)


model_options = _together(
    click.argument("file"),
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
        help="Of the cache.  [default: 8 on the native engine]",
    ),
)

sampling_options = _together(
    click.option("--temperature", type=click.FloatRange(0, 1000), help="0 is greedy."),
    click.option("--top-k", type=click.IntRange(0), help="0 keeps every token."),
    click.option("--top-p", type=click.FloatRange(0, 1), help="1 keeps every token."),
    click.option("--min-p", type=click.FloatRange(0, 1), help="0 keeps every token."),
    click.option("--repetition-penalty", type=click.FloatRange(0.01, 100), help="1 is none."),
    click.option("--seed", type=int, help="Makes sampling repeatable."),
    click.option("--stop", metavar="TEXT", multiple=True, help="End before this text."),
)
