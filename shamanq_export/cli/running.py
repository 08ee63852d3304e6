"""What `quantize`, `forecast` and `tune` share: their options, progress and report."""

from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import format_duration, format_size, parse_count, parse_size
from shamanq_runtime.cli.console import any_path, json_option, print_json, say

from ..progress import Progress, Silent
from ..recipe.settings import Recipe, RecipeError
from .preparation import trust_option

if TYPE_CHECKING:
    from ..pipeline.outcome import QuantizeResult

_Command = TypeVar("_Command", bound=Callable[..., Any])
_Result = TypeVar("_Result")

_RECIPE_FLAGS = ("bits", "size", "samples", "seq_len", "seed", "tokens")

_PLACEMENTS = {
    "device": "all of the student stays on the device",
    "recompute": "on the device, running each block twice to save memory",
    "sharded": "the processes share the student",
    "offload": "the latents and their optimizer are offloaded to the host, which is slow",
}


def _settings(_context: object, _option: object, given: tuple[str, ...]) -> dict[str, str]:
    if bad := [text for text in given if "=" not in text]:
        raise click.BadParameter(f"{bad[0]!r} is not KEY=VALUE.")
    return dict(text.split("=", 1) for text in given)


def _parsed_by(parse: Callable[[str], int]) -> Callable[[object, object, str | None], int | None]:
    def callback(_context: object, _option: object, given: str | None) -> int | None:
        try:
            return None if given is None else parse(given)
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
    click.option("--samples", type=int, help="Calibration windows."),
    click.option("--seq-len", type=click.IntRange(2), help="Tokens in a window."),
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


def require_output(given: dict[str, Any]) -> None:
    if given["output"] is None and not given.get("dry_run"):
        raise click.UsageError("Missing option '-o' / '--output'.")


def flags_among(given: dict[str, Any]) -> dict[str, Any]:
    """Take the flags that are recipe settings out of `given`, and return those that were set."""
    return {name: value for name in _RECIPE_FLAGS if (value := given.pop(name, None)) is not None}


def checked(recipe: Recipe, settings: dict[str, Any]) -> Recipe:
    try:
        return recipe.updated(settings)
    except RecipeError as error:
        raise click.UsageError(str(error)) from None


def with_progress(run: Callable[[Progress], _Result]) -> _Result | None:
    """Only the first process shows its progress and gets the result."""
    from ..processes import launched_as_rank_zero
    from .display import terminal_progress

    leads = launched_as_rank_zero()
    try:
        with terminal_progress() if leads else nullcontext(Silent()) as progress:
            result = run(progress)
    except KeyboardInterrupt:
        raise ShamanQError("Stopped. Run the same command again to go on.") from None
    return result if leads else None


def run_and_report(
    run: Callable[[Progress], "QuantizeResult"],
    output: Path | None,
    *,
    as_json: bool,
    show_ranks: bool,
) -> None:
    """`output` is None in a dry run."""
    from .display import print_table

    if (result := with_progress(run)) is None:
        return
    if as_json:
        print_json(result)
        return
    if output is None:
        print_table(None, _plan_rows(result))
    if show_ranks:
        print_table(
            ("layer", "rank"), [(n, rank or "filtered") for n, rank in result.ranks.items()]
        )
    if output is not None:
        _print_outcome(result, output)


def _print_outcome(result: "QuantizeResult", output: Path) -> None:
    from ..training.history import TOO_DAMAGED, in_plain_words

    click.echo(f"{len(result.ranks)} layers at {result.bpw:.3f} bits a weight")
    if (kl := result.held_out_kl) is not None:
        trained = f" after {result.trained_tokens:,} tokens" if result.trained_tokens else ""
        click.echo(f"Held-out KL {kl:.3f}{trained}: {in_plain_words(kl)}.")
    if kl is None or kl < TOO_DAMAGED:
        say(f"Next: shamanq-export pack {output} -o model.sqpk")


def _plan_rows(plan: "QuantizeResult") -> list[tuple[str, str]]:
    trained = "signs and scales" if plan.trains_signs else "scales alone"
    teacher = "beside the student" if plan.teacher_placement == "beside" else "recorded ahead"
    engine = "the native engine" if plan.native_engine else "the torch engine, which needs torch"
    training = f"{plan.trained_tokens:,} tokens, {trained}; the teacher {teacher}"
    steps = plan.estimated_seconds_by_step.items()
    by_step = ", ".join(f"{name} {format_duration(s)}" for name, s in steps if s >= 1)
    placement = f"{plan.placement}: {_PLACEMENTS[plan.placement]}"
    rows = [
        ("device", f"{plan.device} ({plan.device_description}), in {plan.precision.upper()}"),
        ("placement", placement if plan.trained_tokens else "one block at a time"),
        ("peak memory", f"about {format_size(plan.estimated_memory_bytes)} on the device"),
        ("host memory", f"about {format_size(plan.estimated_host_memory_bytes)}"),
        ("disk", f"about {format_size(plan.estimated_disk_bytes)} at the run folder's largest"),
        ("time", f"about {format_duration(plan.estimated_seconds)}"),
        ("by step", by_step or "each under a second"),
        ("file size", f"about {format_size(plan.estimated_file_bytes)}"),
        ("to run the file", f"about {format_size(plan.estimated_run_memory_bytes)}, on {engine}"),
        ("bits a weight", f"{plan.bpw:.3f} in the layers"),
        ("training", training if plan.trained_tokens else "none"),
    ]
    if plan.calibration_tokens is not None:
        rows.append(("calibration", f"{plan.calibration_tokens:,} tokens read"))
    if not plan.ranks_final:
        rows.append(("allocation", "even here; the run measures where the bits should go"))
    return rows
