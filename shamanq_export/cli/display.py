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

_SECONDS_BETWEEN_LINES = 20
_PRIOR_SHARE = 0.2  # of the run's estimate, that counts as having gone exactly to plan

_Show = Callable[[int, str], None]  # takes the units of work that are done, and a remark


class Timeline:
    """Which step a run is in, and the planner's estimates, corrected by the pace so far."""

    def __init__(self, estimates: Mapping[str, float]) -> None:
        self.step: str | None = None
        self._estimates = dict(estimates)
        self._projected: dict[str, float] = {}  # what the steps that have begun really take

    def title(self) -> str:
        names = list(self._estimates)
        return f"Step {names.index(self.step) + 1} of {len(names)}" if self.step else ""

    def seconds_left(self, unit_seconds: float, done: int, total: int) -> float:
        """Return the time left in the whole run, from the pace of the step's running task."""
        assert self.step is not None
        self._projected[self.step] = max(unit_seconds * total, 1e-9)
        names = list(self._estimates)
        later = sum(self._estimates[name] for name in names[names.index(self.step) + 1 :])
        # A step that is a small part of the run says little about the rest.
        prior = _PRIOR_SHARE * sum(self._estimates.values())
        estimated = sum(self._estimates[name] for name in self._projected)
        slowness = (prior + sum(self._projected.values())) / max(prior + estimated, 1e-9)
        return unit_seconds * (total - done) + slowness * later


class _Lines(Progress):
    """Progress for a log: a line now and then, with the time left."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, soft_wrap=True)
        self._timeline = Timeline({})
        self._figures = ""
        self._depth = 0  # how many tasks are running, one within the other
        self._last_line_at = time.monotonic()

    def expect(self, seconds_by_step: Mapping[str, float]) -> None:
        self._timeline = Timeline(seconds_by_step)

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        self._timeline.step = name
        self._figures = ""
        self.note(f"{self._timeline.title()}: {name}")
        yield
        self._timeline.step = None

    def status(self, figures: str) -> None:
        self._figures = figures

    def note(self, message: str) -> None:
        self._console.print(Text(printable(message)))

    def warn(self, message: str) -> None:
        self._console.print(Text(f"Warning: {printable(message)}", "yellow"))

    @contextmanager
    def task(self, description: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
        started = time.monotonic()
        done_before = done
        depth = self._depth

        def advance() -> None:
            nonlocal done
            done += 1
            unit_seconds = (time.monotonic() - started) / (done - done_before)
            if self._timeline.step and depth == 0:
                seconds = self._timeline.seconds_left(unit_seconds, done, total)
                left = f"about {format_duration(seconds)} left in all"
            else:
                left = f"{_clock(unit_seconds * (total - done))} left"
            show(done, self._with_figures(left))

        self._depth += 1
        try:
            with self._shown(description, total, done, depth) as show:
                yield advance
        finally:
            self._depth -= 1

    @contextmanager
    def _shown(self, description: str, total: int, _done: int, depth: int) -> Iterator[_Show]:
        started = time.monotonic()
        last_own_line_at = started
        step = self._timeline.title()
        title = f"{step}, {description.lower()}" if step and depth == 0 else description

        def show(done: int, remark: str) -> None:
            nonlocal last_own_line_at
            now = time.monotonic()
            # An inner task speaks only when no task has for a while.
            quiet_since = max(started, self._last_line_at) if depth else last_own_line_at
            if now - quiet_since > _SECONDS_BETWEEN_LINES and done < total:
                self.note(f"{'  ' * depth}{title}: {done}/{total}, {remark}")
                self._last_line_at = now
                last_own_line_at = now

        yield show
        if depth == 0 and total:
            took = f"done in {_clock(time.monotonic() - started)}"
            self.note(f"{title}: {self._with_figures(took)}")

    def _with_figures(self, remark: str) -> str:
        return f"{self._figures}, {remark}" if self._figures else remark


class _Bars(_Lines):
    """Progress for a terminal: a bar for each running task."""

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
    def _shown(self, description: str, total: int, done: int, depth: int) -> Iterator[_Show]:
        title = "  " * depth + printable(description)
        bar = self.bars.add_task(title, total=total, completed=done, remark="")
        started = time.monotonic()
        yield lambda done, remark: self.bars.update(bar, completed=done, remark=remark)
        self.bars.remove_task(bar)
        if depth == 0 and total:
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
    """Print rows of text. Under a header, all columns but the first are aligned as numbers."""
    table = Table(box=None, show_header=header is not None, pad_edge=False)
    for index, title in enumerate(header or ()):
        table.add_column(title, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds)))
