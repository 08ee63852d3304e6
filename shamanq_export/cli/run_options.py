"""The options that `quantize`, `forecast` and `tune` share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import parse_count, parse_size
from shamanq_runtime.cli.console import any_path, json_option

from .preparation import trust_option

_Command = TypeVar("_Command", bound=Callable[..., Any])

_RECIPE_FLAGS = ("bits", "size", "samples", "seq_len", "seed", "tokens")


def _settings(_context: object, _option: object, pairs: tuple[str, ...]) -> dict[str, str]:
    for pair in pairs:
        if "=" not in pair:
            raise click.BadParameter(f"{pair!r} is not KEY=VALUE.")
    return dict(pair.split("=", 1) for pair in pairs)


def _parsed_by(parse: Callable[[str], int]) -> Callable[[object, object, str | None], int | None]:
    def callback(_context: object, _option: object, text: str | None) -> int | None:
        try:
            return None if text is None else parse(text)
        except ShamanQError as error:
            raise click.BadParameter(str(error)) from None

    return callback


_MEASURING_OPTIONS = (
    click.option("-o", "--output", metavar="RUN", type=any_path, help="The run folder to write."),
    click.option(
        "--calibration",
        metavar="SOURCE",
        multiple=True,
        help="A file, a folder, a Hub data set (NAME[:CONFIG[:SPLIT]]) or `self`. Repeat to mix, "
        "and add @WEIGHT for unequal shares.",
    ),
    click.option("--encoding", help="Of calibration files that are not Unicode, such as cp1250."),
    click.option("--samples", type=int, help="How many sequences to calibrate on."),
    click.option("--seq-len", type=click.IntRange(2), help="Tokens in a sequence."),
    click.option("--seed", type=int, help="Seeds every random choice.  [default: 0]"),
    click.option(
        "--set",
        "changes",
        metavar="KEY=VALUE",
        multiple=True,
        callback=_settings,
        help="Change a recipe setting.",
    ),
    click.option("--device", help="A torch device.  [default: cuda if there is one]"),
    click.option(
        "--precision",
        type=click.Choice(["auto", "fp32", "bf16"]),
        default="auto",
        help="Of the passes through the model. auto takes bf16 where the device is good at it.",
    ),
    click.option(
        "--max-memory",
        metavar="SIZE",
        callback=_parsed_by(parse_size),
        help="Such as 6GB.  [default: most of what is free on the device]",
    ),
    trust_option,
    json_option,
)
_RUN_OPTIONS = (
    click.option(
        "--tokens",
        metavar="COUNT",
        callback=_parsed_by(parse_count),
        help="How many to train on, such as 20M; 0 trains nothing.  [default: the recipe's]",
    ),
    click.option("--dry-run", is_flag=True, help="Show the plan, and do no work."),
    click.option(
        "--plan-for",
        metavar="MACHINE",
        help="With --dry-run, plan for another machine: gpu=24GB,gpus=1,host=64GB.",
    ),
    click.option("--ranks", "show_ranks", is_flag=True, help="Also list each layer's rank."),
)


def measuring_options(command: _Command) -> _Command:
    for option in reversed(_MEASURING_OPTIONS):
        command = option(command)
    return command


def run_options(command: _Command) -> _Command:
    for option in reversed(_RUN_OPTIONS):
        command = option(command)
    return measuring_options(command)


def require_output(flags: dict[str, Any]) -> None:
    if flags["output"] is None and not flags.get("dry_run"):
        raise click.UsageError("Missing option '-o' / '--output'.")


def pop_recipe_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags that are recipe settings, and return those of them that the user gave."""
    values = {name: flags.pop(name, None) for name in _RECIPE_FLAGS}
    return {name: value for name, value in values.items() if value is not None}


def check_settings(settings: dict[str, Any]) -> None:
    """Report a bad setting from the command line as wrong usage."""
    from ..config.settings import Recipe, RecipeError

    try:
        Recipe().with_user_settings(settings)
    except RecipeError as error:
        raise click.UsageError(str(error)) from None
