"""Run named recipes on MODEL, score each, and print one table. Finished rows are kept in --folder.

NAMES are rows or sets of rows: presets, budgets, tables or ablation. A row that was interrupted
goes on where it stopped, and its minutes count every attempt.
"""

import json
from pathlib import Path
from typing import Any

import click
from matplotlib.figure import Figure

from shamanq_formats.atomic import written_aside
from tools.measured import run_measured, tallied

# The paper's statistics and its distillation of scales alone. The rest is the default's tuning:
# at the paper's rates, so few steps would leave the factors as ADMM gave them.
_SMALL = (
    "--samples 8 --set ranks=uniform --set admm_iterations=20 --set eigenvalues=0"
    " --set output_shrinkage=0.2 --set center_inputs=false --set refreshes=3"
    " --set corrected_target=false --set admm_schedule=plain"
    " --set varied_windows=0 --set distill_sign_rate=0 --set tune_vectors=false"
)
_STALE = "--set fresh_input=false --set refreshes=0"
_PRESETS = ("default", "paper", "nanoquant")
# A quarter of the paper's, whose ADMM alone takes hours on a small CPU.
_FEWER_ITERATIONS = "--set admm_iterations=100 --set probe_iterations=12"
# The flags of `quantize`. A preset with no --samples keeps its own count.
RECIPES = {
    **{name: f"--preset {name}" for name in ("quick", "laptop")},
    **{name: f"--preset {name} --samples 64" for name in _PRESETS},
    "default-16": "--samples 16",
    **{f"{name}-16": f"--preset {name} --samples 16 {_FEWER_ITERATIONS}" for name in _PRESETS[1:]},
    **{f"default-{bits}": f"--samples 64 --bits {bits}" for bits in (0.55, 0.8, 2.0)},
    "default-480": "--samples 480",
    "diagonal": f"{_SMALL} {_STALE} --set curvature=diagonal --set curvature_passes=1",
    "nkp": f"{_SMALL} {_STALE} --set curvature=nkp --set tempering=1",
    "nkp-tempered": f"{_SMALL} {_STALE} --set curvature=nkp",
    "nkp-tempered-fresh": f"{_SMALL} --set curvature=nkp",
    "kl": f"{_SMALL} --set tempering=1",
    "kl-tempered": _SMALL,
}
# A row is a recipe, with the tables' bits after a colon; 16 if there is none.
SETS = {
    "presets": [f"{name}-16" for name in _PRESETS],
    "budgets": ["default-0.55", "default-0.8", "default", "default-2.0"],
    "tables": ["default", *(f"default:{bits}" for bits in (8, 4, 3, 2))],
    "ablation": ["diagonal", "nkp", "nkp-tempered", "nkp-tempered-fresh", "kl", "kl-tempered"],
}


def export(record: Path, *arguments: object) -> dict[str, Any]:
    """The command's JSON and its seconds over all attempts, from `record` if it has finished."""
    if not record.exists():
        tally = record.with_suffix(".seconds")
        with tallied(tally):
            found = json.loads(run_measured("shamanq-export", *arguments, "--json").output)
        with written_aside(record) as aside:
            aside.write_text(json.dumps({**found, "seconds": float(tally.read_text())}))
        tally.unlink()
    return dict(json.loads(record.read_text()))


def plot_sizes(points: dict[str, tuple[float, float]], teacher: float) -> Figure:
    """`points` holds each row's megabytes and perplexity."""
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xlabel="file, MB", ylabel="perplexity")
    axes.plot(*zip(*sorted(points.values()), strict=True), "o-", label="student")
    axes.axhline(teacher, color="grey", linestyle="--", label="teacher")
    for name, point in points.items():
        axes.annotate(name, point, xytext=(5, 5), textcoords="offset points")
    axes.margins(x=0.25, y=0.15)  # room for the last label
    axes.legend(frameon=False)
    return figure


@click.command(help=__doc__)
@click.argument("model")
@click.argument("names", nargs=-1, required=True)
@click.option("--calibration", "sources", multiple=True, required=True)
@click.option("--text", required=True, help="Scored, and never used to choose settings.")
@click.option("--folder", type=Path, required=True, help="For this model and these texts alone.")
@click.option("--seq-len", default=512, show_default=True)
@click.option("--windows", default=64, show_default=True)
@click.option("--plot", type=Path, help="Draw perplexity against file size, as .svg or .png.")
def main(
    model: str,
    names: tuple[str, ...],
    sources: tuple[str, ...],
    text: str,
    folder: Path,
    seq_len: int,
    windows: int,
    plot: Path | None,
) -> None:
    rows = [row.partition(":")[::2] for name in names for row in SETS.get(name, [name])]
    if unknown := [recipe for recipe, _ in rows if recipe not in RECIPES]:
        raise click.UsageError(f"No recipe {unknown[0]!r}. There are: {', '.join(RECIPES)}.")
    folder.mkdir(parents=True, exist_ok=True)
    calibrating = ["--seq-len", seq_len, *(f"--calibration={source}" for source in sources)]
    scoring = ["--teacher", model, "--text", text, "--seq-len", seq_len, "--windows", windows]
    click.echo("| recipe | tables | bpw | file bpw | MB | minutes | perplexity | teacher | KL |")
    click.echo("|---" * 9 + "|")
    points = {}
    for recipe, given_bits in rows:
        bits, run, flags = given_bits or "16", folder / recipe, RECIPES[recipe].split()
        file = folder / f"{recipe}-{bits}.sqpk"
        made = export(Path(f"{run}.json"), "quantize", model, "-o", run, *flags, *calibrating)
        size = export(Path(f"{file}.pack.json"), "pack", run, "-o", file, "--table-bits", bits)
        score = export(Path(f"{file}.verify.json"), "verify", file, *scoring)
        click.echo(
            f"| {recipe} | {bits} | {size['bpw']:.3f} | {size['file_bpw']:.2f} | "
            f"{size['file_bytes'] / 1e6:.1f} | {made['seconds'] / 60:.0f} | "
            f"{score['perplexity']:.1f} | {score['teacher_perplexity']:.1f} | {score['kl']:.3f} |"
        )
        name = f"{recipe}:{given_bits}" if given_bits else recipe
        points[name] = size["file_bytes"] / 1e6, score["perplexity"]
    if plot:
        plot_sizes(points, score["teacher_perplexity"]).savefig(plot)


if __name__ == "__main__":
    main()
