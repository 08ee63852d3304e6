"""The commands that work in a run folder: `quantize`, `forecast` and `tune`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from shamanq_runtime.cli.console import any_path, complete_path, print_json, say

from ..config.presets import PRESETS
from .preparation import prepare
from .run_options import (
    check_settings,
    measuring_options,
    pop_recipe_flags,
    require_output,
    run_options,
)
from .run_reports import print_forecast, print_result, with_progress

if TYPE_CHECKING:
    from ..config.request import Request


@click.command()
@click.argument("model", shell_complete=complete_path)
@click.option("--bits", type=float, help="Bits a weight in the layers.  [default: 1.0]")
@click.option(
    "--size",
    metavar="SIZE",
    help="The most that the packed file may take, such as 900MB, in place of --bits.",
)
@click.option(
    "--max-kl",
    type=click.FloatRange(0, min_open=True),
    help="Make the smallest file that is forecast to have this held-out KL, in place of --size.",
)
@click.option("--preset", type=click.Choice(list(PRESETS)), help="The recipe to start from.")
@click.option(
    "--recipe",
    "recipe_file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Settings as TOML.",
)
@click.option(
    "--reuse-statistics",
    metavar="RUN",
    type=any_path,
    help="Take the measurements of an earlier run, such as one of another --size.",
)
@run_options
def quantize(
    model: str,
    preset: str | None,
    recipe_file: Path | None,
    changes: dict[str, str],
    max_kl: float | None,
    reuse_statistics: Path | None,
    as_json: bool,
    show_ranks: bool,
    **flags: Any,
) -> None:
    """Quantize MODEL, a Hub id or a folder. The same command goes on with an unfinished run."""
    require_output(flags)
    recipe_flags = pop_recipe_flags(flags)
    budgets = {"bits", "size"} & (recipe_flags | changes).keys()
    if max_kl and budgets:
        raise click.UsageError("Give --max-kl, --size or --bits, and only one of them.")
    if len(budgets) > 1:
        raise click.UsageError("Give --size or --bits, and not both: the size sets the bits.")
    if "bits" in budgets:
        recipe_flags["size"] = 0  # it outranks the size of a recipe file
    prepare("quantize")
    from ..api.quantize import run_quantize
    from ..run.context import Options

    request = _request(preset, recipe_file, changes, recipe_flags, has_max_kl=bool(max_kl))
    options = Options(**flags)
    result = with_progress(
        lambda progress: run_quantize(model, request, options, progress, max_kl, reuse_statistics)
    )
    if result:
        print_result(result, options, as_json=as_json, show_ranks=show_ranks)


@click.command()
@click.argument("model", shell_complete=complete_path)
@measuring_options
def forecast(model: str, changes: dict[str, str], as_json: bool, **flags: Any) -> None:
    """Show the KL to expect of MODEL at each size. `quantize` into the same RUN reuses the work."""
    require_output(flags)
    settings = changes | pop_recipe_flags(flags)
    prepare("forecast")
    from ..api.forecast import run_forecast
    from ..config.request import Request
    from ..run.context import Options

    check_settings(settings)
    request = Request("default", settings)
    options = Options(**flags)
    result = with_progress(lambda progress: run_forecast(model, request, options, progress))
    if result and as_json:
        print_json(result)
    elif result:
        print_forecast(result)
        say("Next: the same command with `quantize` for `forecast`, and a --size or a --max-kl.")


@click.command()
@click.argument("student", metavar="RUN|FILE", type=any_path)
@click.option("--teacher", metavar="MODEL", help="[default: the model that it was made from]")
@run_options
def tune(
    student: Path,
    teacher: str | None,
    changes: dict[str, str],
    as_json: bool,
    show_ranks: bool,
    **flags: Any,
) -> None:
    """Train a finished run or a .sqpk file further, with more tokens or other text."""
    require_output(flags)
    settings = changes | pop_recipe_flags(flags)
    prepare("tune")
    from ..api.tune import run_tune
    from ..run.context import Options

    check_settings(settings)
    options = Options(**flags)
    result = with_progress(lambda progress: run_tune(student, settings, options, progress, teacher))
    if result:
        print_result(result, options, as_json=as_json, show_ranks=show_ranks)


def _request(
    preset: str | None,
    recipe_file: Path | None,
    changes: dict[str, str],
    recipe_flags: dict[str, Any],
    *,
    has_max_kl: bool,
) -> "Request":
    """Join the settings. Flags outrank `--set`, which outranks the recipe file."""
    from ..config.request import Request, read_recipe_file

    from_file = read_recipe_file(recipe_file) if recipe_file else {}
    file_preset = str(from_file.pop("preset", "default")).lower()
    in_file = Request(preset or file_preset, from_file)
    check_settings(changes)
    check_settings(recipe_flags)
    settings = in_file.settings | Request("default", changes).settings | recipe_flags
    if has_max_kl:
        settings.pop("size", None)
    if has_max_kl or settings.get("size"):
        settings.pop("bits", None)
    return Request(in_file.preset, settings)
