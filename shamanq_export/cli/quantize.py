"""The `quantize` command."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from shamanq_formats import ShamanQError
from shamanq_runtime.cli.console import json_option, print_json, say

from ..progress import Progress
from ..recipe import PRESETS, RecipeError, recipe_for
from ..sizes import format_size, parse_size
from .preparation import prepare, trust_option

if TYPE_CHECKING:
    from ..quantizing import QuantizeResult


class _Silent(Progress):
    """Rank 0 speaks for all."""

    def warn(self, message: str) -> None:
        pass


def _settings(_context: object, _option: object, given: tuple[str, ...]) -> dict[str, str]:
    if bad := [text for text in given if "=" not in text]:
        raise click.BadParameter(f"{bad[0]!r} is not KEY=VALUE.")
    return dict(text.split("=", 1) for text in given)


def _size(_context: object, _option: object, given: str | None) -> int | None:
    try:
        return None if given is None else parse_size(given)
    except ShamanQError as error:
        raise click.BadParameter(str(error)) from None


@click.command()
@click.argument("model")
@click.option("-o", "--output", metavar="RUN", type=Path, help="The run folder to write.")
@click.option("--bits", type=float, help="Bits a weight in the factorized layers.  [default: 1.0]")
@click.option("--preset", type=click.Choice(list(PRESETS)), help="The recipe to start from.")
@click.option(
    "--calibration",
    "sources",
    metavar="SOURCE",
    multiple=True,
    help="A file, a folder, a Hub data set (NAME[:CONFIG[:SPLIT]]) or `self`. Repeat to mix.",
)
@click.option("--encoding", help="Of calibration files that are not Unicode, such as cp1250.")
@click.option("--samples", type=int, help="Calibration windows.")
@click.option("--seq-len", type=click.IntRange(2), help="Tokens in a window.")
@click.option("--seed", type=int, help="Seeds every random choice.  [default: 0]")
@click.option("--device", help="A torch device.  [default: cuda if there is one]")
@click.option(
    "--set",
    "changes",
    metavar="KEY=VALUE",
    multiple=True,
    callback=_settings,
    help="Change a recipe setting.",
)
@click.option(
    "--recipe",
    "recipe_file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Settings as TOML.",
)
@click.option(
    "--max-memory", metavar="SIZE", callback=_size, help="Such as 6GB.  [default: the device's]"
)
@click.option(
    "--reuse-statistics",
    metavar="RUN",
    type=Path,
    help="Take the curvature of an earlier run, made with other --bits, say.",
)
@trust_option
@click.option("--dry-run", is_flag=True, help="List ranks, file size and memory, and do no work.")
@json_option
def quantize(
    preset: str | None,
    changes: dict[str, str],
    recipe_file: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Quantize MODEL, a Hub id or a folder. The same command goes on with an unfinished run."""
    if given["output"] is None and not given["dry_run"]:
        raise click.UsageError("Missing option '-o' / '--output'.")
    flags = {name: given.pop(name) for name in ("bits", "samples", "seq_len", "seed")}
    prepare("quantize")
    from ..quantizing import Request, run_request
    from ..recipe_file import read_settings
    from ..team import launched_as_leader
    from .display import terminal_progress

    settings = read_settings(recipe_file, say) if recipe_file else {}
    from_file = str(settings.pop("preset", "default")).lower()
    recipe = recipe_for(preset or from_file, settings)
    try:
        recipe = recipe.updated(changes).updated({k: v for k, v in flags.items() if v is not None})
    except RecipeError as error:
        raise click.UsageError(str(error)) from None
    leads = launched_as_leader()
    try:
        with terminal_progress() if leads else nullcontext(_Silent()) as progress:
            result = run_request(Request(recipe=recipe, **given), progress)
    except KeyboardInterrupt:
        raise ShamanQError("Stopped. Run the same command again to go on.") from None
    if not leads:
        return
    if as_json:
        print_json(result)
    elif given["dry_run"]:
        _print_plan(result)
    else:
        say(f"Next: shamanq-export pack {given['output']} -o model.sqpk")
        click.echo(f"{len(result.ranks)} layers at {result.bpw:.3f} bits a weight")


def _print_plan(plan: "QuantizeResult") -> None:
    from .display import print_table

    print_table(("layer", "rank"), plan.ranks.items())
    rows = [
        ("bits a weight", f"{plan.bpw:.3f} in the factorized layers"),
        ("file size", f"about {format_size(plan.estimated_file_bytes)}"),
        ("peak memory", f"about {format_size(plan.estimated_memory_bytes)}"),
        ("run folder", f"about {format_size(plan.estimated_disk_bytes)} at its largest"),
    ]
    if plan.calibration_tokens is not None:
        rows.append(("calibration", f"{plan.calibration_tokens:,} tokens read"))
    if not plan.ranks_final:
        rows.append(("ranks", "uniform here; the run measures them, within the same bits"))
    click.echo()
    print_table(None, rows)
