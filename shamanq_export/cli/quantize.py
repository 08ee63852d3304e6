"""The `quantize` and `tune` commands."""

from pathlib import Path
from typing import Any

import click

from shamanq_runtime.cli.console import any_path, complete_path

from ..recipe.presets import PRESETS, Request
from ..recipe.settings import Recipe
from .preparation import prepare
from .running import checked, flags_among, require_output, run_and_report, run_options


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
    help="Take the curvature of an earlier run, made with other --bits, say.",
)
@run_options
def quantize(
    preset: str | None,
    changes: dict[str, str],
    recipe_file: Path | None,
    model: str,
    max_kl: float | None,
    reuse_statistics: Path | None,
    as_json: bool,
    show_ranks: bool,
    **given: Any,
) -> None:
    """Quantize MODEL, a Hub id or a folder. The same command goes on with an unfinished run."""
    require_output(given)
    flags = flags_among(given)
    if max_kl and {"bits", "size"} & (flags | changes).keys():
        raise click.UsageError("Give --max-kl, --size or --bits, and only one of them.")
    if "bits" in flags | changes:
        if "size" in flags | changes:
            raise click.UsageError("Give --size or --bits, and not both: the size sets the bits.")
        flags["size"] = 0  # a recipe file's gives way
    prepare("quantize")
    from ..commands.quantize import run_quantize
    from ..pipeline.job import Options
    from ..recipe.toml_file import read_settings

    settings = read_settings(recipe_file) if recipe_file else {}
    from_file = str(settings.pop("preset", "default")).lower()
    in_file = Request(preset or from_file, settings)
    checked(checked(in_file.recipe, changes), flags)
    settings = {**in_file.settings, **Request("default", changes).settings, **flags}
    settings |= {"bits": None, "size": None} if max_kl else {}
    request = Request(in_file.preset, settings | ({"bits": None} if settings.get("size") else {}))
    run_and_report(
        lambda progress: run_quantize(
            model, request, Options(**given), progress, max_kl, reuse_statistics
        ),
        None if given["dry_run"] else given["output"],
        as_json=as_json,
        show_ranks=show_ranks,
    )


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
    **given: Any,
) -> None:
    """Train a finished run or a .sqpk file further, with more tokens or other text."""
    require_output(given)
    settings = changes | flags_among(given)
    checked(Recipe(), settings)
    prepare("tune")
    from ..commands.tune import run_tune
    from ..pipeline.job import Options

    run_and_report(
        lambda progress: run_tune(student, settings, Options(**given), progress, teacher),
        None if given["dry_run"] else given["output"],
        as_json=as_json,
        show_ranks=show_ranks,
    )
