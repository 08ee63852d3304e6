"""The `forecast` command."""

from typing import TYPE_CHECKING, Any

import click

from shamanq_formats.sizes import format_size
from shamanq_runtime.cli.console import complete_path, print_json, say

from ..recipe.presets import Request
from ..recipe.settings import Recipe
from .preparation import prepare
from .running import checked, flags_among, measuring_options, require_output, with_progress

if TYPE_CHECKING:
    from ..pipeline.forecasting import Forecast

_BAR_WIDTH = 40


@click.command()
@click.argument("model", shell_complete=complete_path)
@measuring_options
def forecast(model: str, changes: dict[str, str], as_json: bool, **given: Any) -> None:
    """Show the KL to expect of MODEL at each size. `quantize` into the same RUN reuses the work."""
    require_output(given)
    settings = changes | flags_among(given)
    checked(Recipe(), settings)
    prepare("forecast")
    from ..commands.forecast import run_forecast
    from ..pipeline.job import Options

    request, options = Request("default", settings), Options(**given)
    found = with_progress(lambda progress: run_forecast(model, request, options, progress))
    if found and as_json:
        print_json(found)
    elif found:
        _plot(found)
        say("Next: the same command with `quantize` for `forecast`, and a --size or a --max-kl.")


def _plot(found: "Forecast") -> None:
    click.echo(f"{'file':>9}  {'bits':>4}  {'KL':>6}")
    worst = max(size.kl for size in found.sizes)
    for size in found.sizes:
        bar = "#" * round(_BAR_WIDTH * size.kl / worst)
        row = f"{format_size(size.file_bytes):>9}  {size.bpw:4.2f}  {size.kl:6.3f}  {bar}"
        click.echo(row.rstrip())
