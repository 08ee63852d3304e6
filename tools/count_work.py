"""Count how one decode step of FILE is divided among many threads. Any machine can run this.

Work is in signs looked up. A job with fewer tasks than threads leaves some idle. Repeated work is
that of tables which several tasks each build for themselves.
"""

from pathlib import Path

import click

from shamanq_formats.reader import read
from shamanq_runtime.benchmark import filled_cache, time_decode
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.kernels.cpu.abi import Tally
from shamanq_runtime.kernels.cpu.runner import Runner

_SIGNS_PER_COLUMN = 100  # a column of a table takes as many instructions as so many signs


def row_of(name: str, tallies: list[Tally]) -> str:
    jobs, tasks, signs, columns, tabulated = (
        sum(getattr(tally, field) for tally in tallies)
        for field in ("jobs", "tasks", "signs", "columns", "tabulated")
    )
    work = signs + _SIGNS_PER_COLUMN * tabulated
    repeated = _SIGNS_PER_COLUMN * (tabulated - columns) / max(work, 1)
    return f"| {name} | {jobs} | {tasks / jobs:.1f} | {work / 1e6:,.0f} | {repeated:.1%} |"


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("--threads", multiple=True, default=(8, 16, 64), show_default=True)
@click.option("--depth", default=2048, show_default=True, help="Tokens in the cache.")
def main(file: Path, threads: tuple[int, ...], depth: int) -> None:
    packed = read(file)
    engine = NativeEngine(packed, None, depth + 1)
    cache = filled_cache(engine, [0] * depth)
    for count in threads:
        engine.use(Runner(count, oversubscribe=True))
        phases = engine.count_work()
        time_decode(engine, [cache], 1, packed.manifest.vocabulary)
        click.echo(f"| {count} threads | jobs | tasks a job | work, millions | repeated |")
        click.echo("|---" * 5 + "|")
        for name, tally in phases.items():
            click.echo(row_of(name, [tally]))
        click.echo(row_of("all", list(phases.values())) + "\n")


if __name__ == "__main__":
    main()
