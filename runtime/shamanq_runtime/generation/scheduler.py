"""Runs the steps of all sequences on one engine.

It has no thread of its own. A reader that needs a token runs the next step for everyone, unless
another is doing so already.
"""

import os
import threading
from collections.abc import Generator

from shamanq_formats import ShamanQError

from ..engines.protocol import Engine
from .batching import Batcher
from .sequence import Sequence, Token


class Scheduler:
    _batcher: Batcher | None

    def __init__(self, engine: Engine) -> None:
        self._engine: Engine | None = engine
        self._start_afresh()

    def tokens(self, sequence: Sequence) -> Generator[Token, None, None]:
        """Yield a sequence's tokens. It joins the batch at the first, and leaves when closed."""
        try:
            while (token := self._next_token(sequence)) is not None:
                yield token
        finally:
            # No lock here: the garbage collector may close an iterator in the middle of a step.
            sequence.cancelled.set()

    def close(self) -> None:
        """Wait for the step that is under way, and let go of the engine and of every cache."""
        self._engine = None
        if self._process != os.getpid():
            self._start_afresh()
        with self._stepped:
            self._stepped.wait_for(lambda: not self._is_stepping)
            for sequence in self._batcher.running if self._batcher else ():
                sequence.cache = None
            self._batcher = None

    def _start_afresh(self) -> None:
        self._process = os.getpid()
        self._stepped = threading.Condition()
        self._is_stepping = False
        self._batcher = Batcher(self._engine) if self._engine else None

    def _next_token(self, sequence: Sequence) -> Token | None:
        if self._process != os.getpid():  # after a fork, the lock's holder no longer exists
            self._start_afresh()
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
