"""What `quantize`, `forecast` and `tune` print."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import TYPE_CHECKING, TypeVar

import click

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import format_duration, format_size
from shamanq_runtime.cli.console import print_json, say

from ..evaluate.verdict import TOO_DAMAGED, verdict_with_perplexity
from ..progress import Progress, Silent

if TYPE_CHECKING:
    from ..run.context import Options
    from ..run.forecasting import Forecast
    from ..run.outcome import QuantizeResult

_Result = TypeVar("_Result")

_BAR_WIDTH = 40
_PLACEMENTS = {
    "device": "all of the student stays on the device",
    "recompute": "on the device, running each block twice to save memory",
    "sharded": "the processes share the student",
    "offload": "the latents and their optimizer are offloaded to the host, which is slow",
}


def with_progress(run: Callable[[Progress], _Result]) -> _Result | None:
    """Call `run` with progress on the terminal. Only rank zero shows it, and gets the result."""
    from ..processes import launched_as_rank_zero
    from .display import terminal_progress

    is_rank_zero = launched_as_rank_zero()
    try:
        with terminal_progress() if is_rank_zero else nullcontext(Silent()) as progress:
            result = run(progress)
    except KeyboardInterrupt:
        raise ShamanQError("Stopped. Run the same command again to go on.") from None
    return result if is_rank_zero else None


def print_result(
    result: "QuantizeResult", options: "Options", *, as_json: bool, show_ranks: bool
) -> None:
    from .display import print_table

    if as_json:
        print_json(result)
        return
    if options.dry_run:
        print_table(None, _plan_rows(result))
    if show_ranks:
        rows = [(name, rank or "filtered") for name, rank in result.ranks.items()]
        print_table(("layer", "rank"), rows)
    if options.dry_run:
        return
    click.echo(f"{len(result.ranks)} layers at {result.bpw:.3f} bits a weight")
    kl = result.held_out_kl
    if kl is not None:
        trained = f" after {result.trained_tokens:,} tokens" if result.trained_tokens else ""
        click.echo(f"Held-out KL {kl:.3f}{trained}: {verdict_with_perplexity(kl)}.")
    if kl is None or kl < TOO_DAMAGED:
        say(f"Next: shamanq-export pack {options.output} -o model.sqpk")


def print_forecast(forecast: "Forecast") -> None:
    click.echo(f"{'file':>9}  {'bits':>4}  {'KL':>6}")
    worst = max(size.kl for size in forecast.sizes)
    for size in forecast.sizes:
        bar = "#" * round(_BAR_WIDTH * size.kl / worst)
        row = f"{format_size(size.file_bytes):>9}  {size.bpw:4.2f}  {size.kl:6.3f}  {bar}"
        click.echo(row.rstrip())


def _plan_rows(plan: "QuantizeResult") -> list[tuple[str, str]]:
    placement = "one block at a time"
    training = "none"
    if plan.trained_tokens:
        placement = f"{plan.placement}: {_PLACEMENTS[plan.placement]}"
        trained = "signs and scales" if plan.trains_signs else "scales alone"
        teacher = "beside the student" if plan.teacher_placement == "beside" else "recorded ahead"
        training = f"{plan.trained_tokens:,} tokens, {trained}; the teacher {teacher}"
    engine = "the native engine" if plan.native_engine else "the torch engine, which needs torch"
    by_step = [
        f"{name} {format_duration(seconds)}"
        for name, seconds in plan.estimated_seconds_by_step.items()
        if seconds >= 1
    ]
    rows = [
        ("device", f"{plan.device} ({plan.device_description}), in {plan.precision.upper()}"),
        ("placement", placement),
        ("peak memory", f"about {format_size(plan.estimated_memory_bytes)} on the device"),
        ("host memory", f"about {format_size(plan.estimated_host_memory_bytes)}"),
        ("disk", f"about {format_size(plan.estimated_disk_bytes)} at the run folder's largest"),
        ("time", f"about {format_duration(plan.estimated_seconds)}"),
        ("by step", ", ".join(by_step) or "each under a second"),
        ("file size", f"about {format_size(plan.estimated_file_bytes)}"),
        ("to run the file", f"about {format_size(plan.estimated_run_memory_bytes)}, on {engine}"),
        ("bits a weight", f"{plan.bpw:.3f} in the layers"),
        ("training", training),
    ]
    if plan.calibration_tokens is not None:
        rows.append(("calibration", f"{plan.calibration_tokens:,} tokens read"))
    if not plan.ranks_final:
        rows.append(("allocation", "even here; the run measures where the bits should go"))
    return rows
