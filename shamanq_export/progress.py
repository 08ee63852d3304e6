"""How long work reports itself. The command line draws bars; the library is silent."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

_Item = TypeVar("_Item")


class Progress:
    @contextmanager
    def task(self, description: str, steps: int) -> Iterator[Callable[[], None]]:
        """Yield a function to call after each step. Tasks may nest."""
        yield lambda: None

    def note(self, message: str) -> None:
        logging.getLogger("shamanq").info(message)

    def warn(self, message: str) -> None:
        logging.getLogger("shamanq").warning(message)

    def track(self, items: Sequence[_Item], description: str) -> Iterator[_Item]:
        with self.task(description, len(items)) as advance:
            for item in items:
                yield item
                advance()
