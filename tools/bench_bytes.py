"""Decode each of FILES in turn, and give its bytes a second beside the first one's.

Of a mixture, only the chosen experts count. The head counts whole, though a shortlist reads less.
"""

import statistics
import time
from pathlib import Path

import click

from shamanq_runtime.benchmark import bytes_per_token, time_decode
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.loading import open_file


@click.command(help=__doc__)
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--tokens", default=32, show_default=True)
@click.option("--rounds", default=5, show_default=True)
def main(files: tuple[Path, ...], tokens: int, rounds: int) -> None:
    opened = []
    for path in files:
        started, file = time.perf_counter(), open_file(path, "cpu")
        opened.append((file, open_engine(file, "cpu", None, tokens), time.perf_counter() - started))
    speeds = [
        [time_decode(e, [e.new_cache()], tokens, f.manifest.vocabulary) for f, e, _ in opened]
        for _ in range(rounds)
    ]
    click.echo("| file | MB | opens in | MB a token | tokens/s | GB/s | of the first |")
    click.echo("|---" * 7 + "|")
    rates = []
    for path, (file, _, seconds), runs in zip(
        files, opened, zip(*speeds, strict=True), strict=True
    ):
        size, speed = bytes_per_token(file), statistics.median(runs)
        rates.append(size * speed)
        click.echo(
            f"| {path.stem} | {file.size / 1e6:,.0f} | {seconds:.1f} s | {size / 1e6:,.0f} | "
            f"{speed:.1f} | {rates[-1] / 1e9:.1f} | {rates[-1] / rates[0]:.0%} |"
        )


if __name__ == "__main__":
    main()
