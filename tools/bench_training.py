"""Tune the finished run RUN under several budgets or settings, and print what each takes and gives.

Each CASE is the flags of one `tune`, such as "--tokens 64k --precision fp32".
"""

import json
import shlex
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from tools.measured import run_measured


@contextmanager
def disk_sizes(folder: Path) -> Iterator[list[int]]:
    sizes, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(1):
            with suppress(FileNotFoundError):  # the run has just deleted it
                sizes.append(sum(path.stat().st_size for path in folder.rglob("*")))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield sizes
    finally:
        done.set()
        watcher.join()


@click.command(help=__doc__, context_settings={"ignore_unknown_options": True})
@click.argument("run", type=click.Path(exists=True, path_type=Path))
@click.argument("cases", metavar="CASE...", nargs=-1, required=True)
def main(run: Path, cases: tuple[str, ...]) -> None:
    header = (
        "flags",
        "seconds",
        "in steps",
        "peak MB",
        "planned MB",
        "disk MB",
        "KL before",
        "after",
    )
    click.echo(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            with disk_sizes(Path(folder)) as sizes:
                flags = shlex.split(case)
                found = run_measured("shamanq-export", "tune", run, "-o", folder, "--json", *flags)
            first, *_, last = map(
                json.loads, Path(folder, "metrics.jsonl").read_text().splitlines()
            )
        result = json.loads(found.output)
        megabytes = found.peak_bytes, result["estimated_memory_bytes"], max(sizes)
        cells = [f"`{case}`", f"{found.seconds:.0f}", f"{last['seconds']:.1f}"]
        cells += [f"{size / 1e6:,.0f}" for size in megabytes]
        cells += [f"{first['held_out_kl']:.3f}", f"{result['held_out_kl']:.3f}"]
        click.echo(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
