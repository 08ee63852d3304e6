"""Progress and tables in the terminal."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta

import rich.progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from shamanq_runtime.cli.console import printable

from ..progress import Progress

_SECONDS_BETWEEN_LINES = 20


class _Lines(Progress):
    """For logs: a line now and then, with the time left."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, soft_wrap=True)
        self._depth = 0
        self._last_line = time.monotonic()

    def note(self, message: str) -> None:
        self._console.print(Text(printable(message)))

    def warn(self, message: str) -> None:
        self._console.print(Text(f"Warning: {printable(message)}", "yellow"))

    @contextmanager
    def task(self, description: str, steps: int) -> Iterator[Callable[[], None]]:
        started = last_own = time.monotonic()
        done, depth = 0, self._depth

        def advance() -> None:
            nonlocal done, last_own
            done, now = done + 1, time.monotonic()
            quiet = now - (max(started, self._last_line) if depth else last_own)
            if quiet > _SECONDS_BETWEEN_LINES and done < steps:
                left = _clock((now - started) / done * (steps - done))
                self.note(f"{'  ' * depth}{description}: {done}/{steps}, {left} left")
                self._last_line = last_own = now

        self._depth += 1
        try:
            yield advance
        finally:
            self._depth -= 1
        if not depth and steps:
            self.note(f"{description}: done in {_clock(time.monotonic() - started)}")


class _Bars(_Lines):
    def __init__(self) -> None:
        super().__init__()
        self.bars = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TimeRemainingColumn(),
            console=self._console,
            speed_estimate_period=24 * 3600,  # one step, a block, can take an hour
            refresh_per_second=2,
        )

    @contextmanager
    def task(self, description: str, steps: int) -> Iterator[Callable[[], None]]:
        nested = any(not task.finished for task in self.bars.tasks)
        bar = self.bars.add_task("  " * nested + printable(description), total=steps)
        yield lambda: self.bars.advance(bar)
        if nested or not steps:
            self.bars.remove_task(bar)


@contextmanager
def terminal_progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _Lines()
        return
    progress = _Bars()
    with progress.bars:
        yield progress


def print_table(header: Sequence[str] | None, rows: Iterable[Sequence[object]]) -> None:
    """With a header, all columns but the first hold numbers."""
    table = Table(box=None, show_header=header is not None, pad_edge=False)
    for index, title in enumerate(header or ()):
        table.add_column(title, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
