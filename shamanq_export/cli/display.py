"""Progress and tables in the terminal."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta

import rich.progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from shamanq_formats.sizes import format_duration
from shamanq_runtime.cli.console import printable

from ..progress import Progress
from .timeline import Timeline

_SECONDS_BETWEEN_LINES = 20

_Show = Callable[[int, str], None]  # takes the steps done and a remark


class _Lines(Progress):
    """For logs: a line now and then, with the time left."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, soft_wrap=True)
        self._timeline = Timeline({})
        self._figures = ""
        self._depth = 0
        self._last_line = time.monotonic()

    def expect(self, stages: Mapping[str, float]) -> None:
        self._timeline = Timeline(stages)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._timeline.stage, self._figures = name, ""
        self.note(f"{self._timeline.title()}: {name}")
        yield
        self._timeline.stage = None

    def status(self, figures: str) -> None:
        self._figures = figures

    def note(self, message: str) -> None:
        self._console.print(Text(printable(message)))

    def warn(self, message: str) -> None:
        self._console.print(Text(f"Warning: {printable(message)}", "yellow"))

    @contextmanager
    def task(self, description: str, steps: int, done: int = 0) -> Iterator[Callable[[], None]]:
        started, first, depth = time.monotonic(), done, self._depth

        def advance() -> None:
            nonlocal done
            done += 1
            pace = (time.monotonic() - started) / (done - first)
            left = f"{_clock(pace * (steps - done))} left"
            if self._timeline.stage and not depth:
                whole = self._timeline.seconds_left(pace, done, steps)
                left = f"about {format_duration(whole)} left in all"
            show(done, ", ".join(filter(None, [self._figures, left])))

        self._depth += 1
        try:
            with self._shown(description, steps, done, depth) as show:
                yield advance
        finally:
            self._depth -= 1

    @contextmanager
    def _shown(self, description: str, steps: int, _done: int, depth: int) -> Iterator[_Show]:
        started = last_own = time.monotonic()
        stage = self._timeline.title()
        title = f"{stage}, {description.lower()}" if stage and not depth else description

        def show(done: int, remark: str) -> None:
            nonlocal last_own
            now = time.monotonic()
            quiet = now - (max(started, self._last_line) if depth else last_own)
            if quiet > _SECONDS_BETWEEN_LINES and done < steps:
                self.note(f"{'  ' * depth}{title}: {done}/{steps}, {remark}")
                self._last_line = last_own = now

        yield show
        if not depth and steps:
            took = f"done in {_clock(time.monotonic() - started)}"
            self.note(f"{title}: {', '.join(filter(None, [self._figures, took]))}")


class _Bars(_Lines):
    def __init__(self) -> None:
        super().__init__()
        self.bars = rich.progress.Progress(
            rich.progress.TextColumn("{task.description}", markup=False),
            rich.progress.BarColumn(),
            rich.progress.MofNCompleteColumn(),
            rich.progress.TimeElapsedColumn(),
            rich.progress.TextColumn("{task.fields[remark]}", markup=False),
            console=self._console,
            refresh_per_second=2,
        )

    @contextmanager
    def _shown(self, description: str, steps: int, done: int, depth: int) -> Iterator[_Show]:
        title = "  " * depth + printable(description)
        bar = self.bars.add_task(title, total=steps, completed=done, remark="")
        started = time.monotonic()
        yield lambda done, remark: self.bars.update(bar, completed=done, remark=remark)
        self.bars.remove_task(bar)
        if not depth and steps:
            self.note(f"{description}: done in {_clock(time.monotonic() - started)}")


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
