"""How long work reports itself. The command line draws bars; the library is silent."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")


class Progress:
    def expect(self, stages: Mapping[str, float]) -> None:
        """The stages to come, in order, with the seconds estimated for each."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        yield

    @contextmanager
    def task(self, description: str, steps: int, done: int = 0) -> Iterator[Callable[[], None]]:
        """Yield a function to call after each step. An earlier attempt took the first `done`."""
        yield lambda: None

    def status(self, figures: str) -> None:
        """The latest figures of the running task."""

    def note(self, message: str) -> None:
        logging.getLogger("shamanq").info(message)

    def warn(self, message: str) -> None:
        logging.getLogger("shamanq").warning(message)

    def track(self, items: Sequence[_Item], description: str) -> Iterator[_Item]:
        with self.task(description, len(items)) as advance:
            for item in items:
                yield item
                advance()


class Silent(Progress):
    """For what has been said already, or what another process says."""

    def warn(self, message: str) -> None:
        pass
