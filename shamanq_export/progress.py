"""How long work reports its progress. The command line draws bars, and the library only logs."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")


class Progress:
    """A run consists of steps, and a step of tasks, which may be nested."""

    def expect(self, seconds_by_step: Mapping[str, float]) -> None:
        """Announce the steps to come, in order, with the estimated seconds of each."""

    @contextmanager
    def step(self, name: str) -> Iterator[None]:
        yield

    @contextmanager
    def task(self, description: str, total: int, done: int = 0) -> Iterator[Callable[[], None]]:
        """Yield a function to call after each of `total` units of work.

        `done` is the number of units that an earlier attempt finished.
        """
        yield lambda: None

    def status(self, figures: str) -> None:
        """Show the latest figures of the running task, such as its loss."""

    def note(self, message: str) -> None:
        logging.getLogger("shamanq").info(message)

    def warn(self, message: str) -> None:
        logging.getLogger("shamanq").warning(message)

    def track(self, items: Sequence[_Item], description: str) -> Iterator[_Item]:
        """Yield the items as a task, with one unit of work for each."""
        with self.task(description, len(items)) as advance:
            for item in items:
                yield item
                advance()


class Silent(Progress):
    """Drops warnings, for work that repeats itself or that another process reports."""

    def warn(self, message: str) -> None:
        pass
