"""Batches the steps of all sequences on one engine.

It has no thread of its own. A reader that needs a token runs the next step for everyone, unless
another is doing so already.
"""

import os
import threading
from collections.abc import Generator

from ..engines.protocol import Cache, Engine, Span
from .prefixes import Prefixes
from .sequence import Sequence, Token

_LOOKAHEAD = 4  # tokens made for a reader that is not asking


class Scheduler:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._start_afresh()

    def tokens(self, sequence: Sequence) -> Generator[Token, None, None]:
        """It joins at the first token that is asked for, and leaves when the iterator is closed."""
        try:
            while (token := self._next_token(sequence)) is not None:
                yield token
        finally:
            # No lock here: the garbage collector may close an iterator in the middle of a step.
            sequence.cancelled.set()

    def _start_afresh(self) -> None:
        self._process = os.getpid()
        self._stepped = threading.Condition()
        self._is_stepping = False
        self._running: list[Sequence] = []  # in the order that they came
        self._prefixes = Prefixes(self._engine)

    def _next_token(self, sequence: Sequence) -> Token | None:
        if self._process != os.getpid():  # the thread that held the engine is not in a fork
            self._start_afresh()
        while not sequence.cancelled.is_set():
            with self._stepped:
                if sequence.unread:
                    return sequence.unread.popleft()
                if self._is_stepping:
                    self._join(sequence)
                    self._stepped.wait()
                    continue
                if sequence.error:
                    raise sequence.error
                if sequence.is_over:
                    return None
                self._join(sequence)
                try:
                    self._is_stepping = True
                    self._step()
                finally:
                    self._is_stepping = False
                    self._stepped.notify_all()
        return None

    def _join(self, sequence: Sequence) -> None:
        if sequence not in self._running and not sequence.is_over:
            sequence.cache = None  # in a fork, it may be half written
            self._running.append(sequence)

    def _step(self) -> None:
        """The lock is held, but for the time that the engine runs."""
        for sequence in [sequence for sequence in self._running if sequence.is_over]:
            self._running.remove(sequence)
            if sequence.cache and not sequence.is_exact:
                self._prefixes.keep(sequence.ids, sequence.cache)
        batch = self._next_batch()
        self._stepped.release()
        try:
            results = self._engine.run(list(batch.values()))
        except Exception as error:
            for sequence in batch:
                sequence.error = error
            return
        finally:
            self._stepped.acquire()
        for sequence, scores in zip(batch, results, strict=True):
            sequence.take(scores)

    def _next_batch(self) -> dict[Sequence, Span]:
        """A token of each sequence that decodes, and up to a chunk of the prompts that came first.

        A prompt is cut at the same places whatever runs beside it.
        """
        batch, room = {}, self._engine.chunk
        for sequence in self._running:
            ids, cache = sequence.ids, sequence.cache
            if len(sequence.unread) >= _LOOKAHEAD or (cache is None and room <= 0):
                continue
            sequence.cache = cache = self._cache_for(sequence)
            part = ids[cache.length : cache.length + self._engine.chunk]
            if len(part) > 1:
                room -= len(part)
                if room < 0:
                    continue
            batch[sequence] = sequence.span(part)
        return batch

    def _cache_for(self, sequence: Sequence) -> Cache:
        if sequence.cache is None and sequence.is_exact:
            return self._engine.new_cache(exact=True)
        if sequence.cache is None:
            others = [(s.ids, s.cache) for s in self._running if s.cache and not s.is_exact]
            return self._prefixes.longest(sequence.ids[:-1], others)
        # After an interrupt, the cache may hold tokens whose logits were never taken.
        needed = len(sequence.ids) - 1 - sequence.unscored
        return sequence.cache.prefix(needed) if sequence.cache.length > needed else sequence.cache
