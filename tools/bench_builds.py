"""Time FILE on the installed C library and on another build of it, LIBRARY, in turns.

Each gets a process of its own. A ratio is the median over pairs of neighbouring runs, which see
the same load on the machine.
"""

import multiprocessing
import os
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import click

from shamanq_runtime.benchmark import time_decode, time_prefill
from shamanq_runtime.engines.protocol import Engine
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.loading import open_file


@cache
def _opened(path: Path, library: str, tokens: int) -> tuple[Engine, int]:
    os.environ["SHAMANQ_LIBRARY"] = library
    file = open_file(path, "cpu")
    return open_engine(file, "cpu", None, tokens + 1), file.manifest.vocabulary


def speeds_of(path: Path, library: str, tokens: int) -> tuple[float, float]:
    """Return the tokens a second of decode and of prefill."""
    engine, rows = _opened(path, library, tokens)
    decode = time_decode(engine, [engine.new_cache()], tokens, rows)
    return decode, time_prefill(engine, list(range(tokens)))


@click.command(help=__doc__)
@click.argument("path", metavar="FILE", type=click.Path(exists=True, path_type=Path))
@click.argument("library", type=click.Path(exists=True, resolve_path=True))
@click.option("--tokens", default=32, show_default=True)
@click.option("--rounds", default=40, show_default=True)
def main(path: Path, library: str, tokens: int, rounds: int) -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:
        sides = (first, ""), (second, library)
        runs = [
            [pool.submit(speeds_of, path, build, tokens).result() for pool, build in sides]
            for _ in range(rounds)
        ]
    click.echo("| tokens/s | installed | the other | ratio |\n|---|---|---|---|")
    for index, phase in enumerate(("decode", "prefill")):
        pairs = [(ours[index], theirs[index]) for ours, theirs in runs]
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        ratio = statistics.median(a / b for a, b in pairs)
        click.echo(f"| {phase} | {ours:.1f} | {theirs:.1f} | {ratio:.3f} |")


if __name__ == "__main__":
    main()
