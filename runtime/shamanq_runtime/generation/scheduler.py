"""Runs the steps of all sequences on one engine.

It has no thread of its own. A reader that needs a token runs the next step for everyone, unless
another is doing so already.
"""

import os
import threading
from collections.abc import Generator, Sequence
from typing import TYPE_CHECKING

from shamanq_formats import ShamanQError

from ..engines.protocol import Engine
from .batching import Batcher
from .task import Task, Token

if TYPE_CHECKING:
    from .stored_prefixes import StoredPrefixes


class Scheduler:
    _batcher: Batcher | None

    def __init__(self, engine: Engine, stored: "StoredPrefixes | None" = None) -> None:
        self._engine: Engine | None = engine
        self._stored = stored
        self._start_afresh()

    def tokens(self, sequence: Task) -> Generator[Token, None, None]:
        """Yield a sequence's tokens. It joins the batch at the first, and leaves when closed."""
        try:
            self._restore(sequence)
            while (token := self._next_token(sequence)) is not None:
                yield token
        finally:
            # No lock here: the garbage collector may close an iterator in the middle of a step.
            sequence.cancelled.set()

    def finish(self, tasks: Sequence[Task]) -> None:
        """Run tasks that yield no tokens to their ends. They share their steps."""
        self._notice_a_fork()
        with self._stepped:
            if self._batcher:
                self._batcher.running += tasks
        for task in tasks:
            self._next_token(task)

    def retire_finished(self) -> None:
        """Keep the caches of finished texts now. Otherwise that waits for the next step."""
        with self._stepped:
            if self._batcher and not self._is_stepping:
                self._batcher.retire_finished()

    def limit_cache_memory(self, most_bytes: int) -> None:
        with self._stepped:
            if self._batcher:
                self._batcher.prefixes.limit_memory(most_bytes)

    def close(self) -> None:
        """Wait for the step that is under way, and let go of the engine and of every cache."""
        self._engine = None
        self._notice_a_fork()
        with self._stepped:
            self._stepped.wait_for(lambda: not self._is_stepping)
            self.retire_finished()
            for sequence in self._batcher.running if self._batcher else ():
                sequence.cache = None
            self._batcher = None
        if self._stored:
            self._stored.flush()
            self._stored = None

    def _restore(self, sequence: Task) -> None:
        """Read a cache from disk, if that beats those in memory. Others go on meanwhile."""
        stored = self._stored
        if stored is None or sequence.is_exact:
            return
        with self._stepped:
            self.retire_finished()
            in_memory = self._batcher.cached_prefix(sequence)[0] if self._batcher else 0
        sequence.restored = stored.longest(sequence.ids[:-1], in_memory)

    def _notice_a_fork(self) -> None:
        if self._process != os.getpid():  # the lock's holder no longer exists
            self._start_afresh()

    def _start_afresh(self) -> None:
        self._process = os.getpid()
        self._stepped = threading.Condition()
        self._is_stepping = False
        self._batcher = Batcher(self._engine, self._stored) if self._engine else None

    def _next_token(self, sequence: Task) -> Token | None:
        self._notice_a_fork()
        while not sequence.cancelled.is_set():
            with self._stepped:
                if sequence.unread:
                    return sequence.unread.popleft()
                if self._engine is None or self._batcher is None:
                    raise ShamanQError("The model has been closed. Load it again.")
                if sequence not in self._batcher.running and not sequence.is_over:
                    sequence.cache = None  # in a fork, it may be half written
                    self._batcher.running.append(sequence)
                if self._is_stepping:
                    self._stepped.wait()
                    continue
                if sequence.error:
                    raise sequence.error
                if sequence.is_over:
                    return None
                try:
                    self._is_stepping = True
                    self._step(self._batcher)
                finally:
                    self._is_stepping = False
                    self._stepped.notify_all()
        return None

    def _step(self, batcher: Batcher) -> None:
        """Run one step. The caller holds the lock, which is released while the engine runs."""
        batch = batcher.next_batch()
        self._stepped.release()
        try:
            results = batcher.run(list(batch.values()))
        except Exception as error:
            for sequence in batch:
                sequence.error = error
            return
        finally:
            self._stepped.acquire()
        batcher.hand_out(batch, results)
