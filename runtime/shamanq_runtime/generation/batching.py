"""Which sequences run in the next step."""

import time
from typing import TYPE_CHECKING

from ..engines.protocol import Cache, DraftingEngine, Engine, Scores, Span
from .prefixes import Prefixes
from .task import Task

if TYPE_CHECKING:
    from .stored_prefixes import StoredPrefixes

_LOOKAHEAD = 4  # a sequence pauses when its reader is this many tokens behind
_MOST_DRAFTING = 2  # sequences. In a larger batch, a draft costs as much as a token
_MOST_OVERTAKES = 3  # steps in a row in which shorter prompts may go before the oldest


class Batcher:
    """A step holds a token of each sequence that decodes, and at times a chunk of prompts.

    Decoding and prefill get equal time while both have work. Among prompts, the one with the
    fewest tokens left goes first.
    """

    def __init__(self, engine: Engine, stored: "StoredPrefixes | None" = None) -> None:
        self.running: list[Task] = []  # in the order that they came
        self._engine = engine
        self.prefixes = Prefixes(engine)
        self._stored = stored
        self._drafting = engine if isinstance(engine, DraftingEngine) else None
        self._owed = 0.0  # the seconds of decoding that are due before a long prefill goes on
        self._overtakes = 0
        self._has_prompts = False

    def retire_finished(self) -> None:
        """Move the caches of finished sequences to the prefix cache. No step may be running."""
        for sequence in [sequence for sequence in self.running if sequence.is_over]:
            self.running.remove(sequence)
            if sequence.cache and not sequence.is_exact:
                self.prefixes.keep(sequence.ids, sequence.cache)
                if self._stored:
                    self._stored.keep(sequence.ids, sequence.cache)
            sequence.cache = None  # frees it, though the reader may keep the sequence for long
            sequence.restored = None

    def next_batch(self) -> dict[Task, Span]:
        self.retire_finished()
        ready = [sequence for sequence in self.running if len(sequence.unread) < _LOOKAHEAD]
        for sequence in ready:
            sequence.drop_untaken()
        drafting = self._drafting if len(ready) <= _MOST_DRAFTING else None
        decoding = {
            s: s.span(1, drafting.room_for_drafts(s.cache) if drafting else 0)
            for s in ready
            if s.cache and s.tokens_to_run == 1
        }
        chunk = self._engine.chunk
        if decoding:
            chunk = getattr(self._engine, "shared_chunk", chunk)
        else:
            self._owed = 0.0
        prompts = self._prompts([s for s in ready if s not in decoding], chunk)
        self._has_prompts = bool(prompts)
        return decoding | prompts

    def run(self, spans: list[Span]) -> list[Scores]:
        """Run the spans of the latest `next_batch`."""
        started = time.perf_counter()
        results = self._engine.run(spans)
        seconds = time.perf_counter() - started
        if self._has_prompts:
            self._owed += seconds
        else:
            self._owed = max(self._owed - seconds, 0)
        return results

    def hand_out(self, batch: dict[Task, Span], results: list[Scores]) -> None:
        """Let each sequence sample from its scores."""
        for (sequence, span), scores in zip(batch.items(), results, strict=True):
            if (kept := sequence.take(span, scores)) and self._drafting:
                self._drafting.keep_drafts(span.cache, kept)

    def _prompts(self, waiting: list[Task], chunk: int) -> dict[Task, Span]:
        """Choose the prompts to prefill in this step, up to `chunk` tokens in all."""
        left = {}
        for sequence in waiting:
            cached = 0 if sequence.cache else self.cached_prefix(sequence)[0]
            left[sequence] = sequence.tokens_to_run - cached
        is_overdue = self._overtakes >= _MOST_OVERTAKES
        order = waiting if is_overdue else sorted(waiting, key=left.__getitem__)
        batch: dict[Task, Span] = {}
        room = chunk
        for sequence in order:
            tokens = min(left[sequence], chunk)
            if tokens > room or (self._owed and (is_overdue or left[sequence] > chunk)):
                break
            if sequence.cache is None:
                self._begin(sequence)
            batch[sequence] = sequence.span(tokens)
            room = room - tokens
        if batch or not waiting:
            self._overtakes = self._overtakes + 1 if waiting and waiting[0] not in batch else 0
        return batch

    def cached_prefix(self, sequence: Task) -> tuple[int, Cache | None]:
        """Return the length of the longest prefix that is cached, and the cache that has it."""
        if sequence.is_exact:
            return 0, None
        others = [(s.ids, s.cache) for s in self.running if s.cache and not s.is_exact]
        if sequence.restored:
            others.append(sequence.restored)
        return self.prefixes.longest(sequence.ids[:-1], others)

    def _begin(self, sequence: Task) -> None:
        length, source = self.cached_prefix(sequence)
        if source and length:
            sequence.cache = source.prefix(length)
        else:
            sequence.cache = self._engine.new_cache(exact=sequence.is_exact)
        sequence.cached_tokens = sequence.cache.length
        sequence.restored = None
