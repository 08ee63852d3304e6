"""The native engine: one call into C runs a step of several sequences, or a chunk of a prompt."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from shamanq_formats import ManifestError, ShamanQError
from shamanq_formats.reader import PackedFile

from ...families import describe
from ...families.architecture import Architecture
from ...kernels.cpu import abi
from ...kernels.cpu.runner import Runner, address, check_ids, guard_map, own
from ..protocol import Logits, Scores, Span, check_fit
from .binding import BoundModel
from .cache import PagedCache, PageLayout
from .recurrent_cache import RecurrentCache

DEFAULT_KV_BITS = 8

_NO_MEMORY = "No memory is left for the text. Lower --context, or run fewer texts at once."


class NativeEngine:
    """`exact` keeps 14 bits of every sum in the products, and scores every row of the head."""

    backend = "cpu"
    chunk = 128  # their activations stay near the cache, and Ctrl-C is heard between chunks
    shared_chunk = 32  # beside sequences that decode. Only here do the cuts change no logit

    def __init__(
        self,
        file: PackedFile,
        threads: int | None,
        context: int,
        kv_bits: int = DEFAULT_KV_BITS,
        *,
        exact: bool = False,
    ) -> None:
        guard_map(file)
        plan, self._check_file = architecture_of(file), file.check_unchanged
        with blaming_the_file():
            self._model = BoundModel(file, plan, context)
        self.context, self._vocabulary = context, self._model.struct.head.rows
        self.use(Runner(threads))
        window = max((own.window for own in plan.attentions), default=0)
        shares = any(own.source is not None for own in plan.attentions)
        self._cap, page_bytes = plan.logit_cap or 0.0, abi.library().sq_page_bytes
        is_recurrent = len(plan.attentions) < len(plan.blocks)
        self._cache_class = RecurrentCache if is_recurrent else PagedCache
        if is_recurrent:
            self.kept_texts = 2  # each holds states, however short it is

        def layout(bits: int, *, exact: bool) -> PageLayout:
            sizes = tuple(page_bytes(self._session, kind, bits) for kind in range(4))
            return PageLayout(sizes, window, context, bits, exact, shares)

        self._usual, self._exact = layout(kv_bits, exact=exact), layout(16, exact=True)

    def use(self, runner: Runner) -> None:
        library, model = abi.library(), ctypes.byref(self._model.struct)
        session = library.sq_session_new(runner.handle, model, self.chunk)
        self._session = own(self, session, library.sq_session_free)
        self._runner, self._process = runner, os.getpid()
        self.target, self.threads = runner.instruction_set, runner.threads

    def count_work(self) -> dict[str, abi.Tally]:
        """Later runs add to these, by phase."""
        self._tallies = (abi.Tally * len(abi.PHASES))()
        abi.library().sq_session_count(self._session, self._tallies)
        return dict(zip(abi.PHASES, self._tallies, strict=True))

    def new_cache(self, *, exact: bool = False) -> PagedCache:
        try:
            return self._cache_class(self._exact if exact else self._usual)
        except MemoryError as error:
            raise ShamanQError(_NO_MEMORY) from error

    def run(self, spans: Sequence[Span]) -> list[Scores]:
        if self._process != os.getpid():  # a forked child has none of the pool's threads
            self.use(Runner(self.threads))
        for span in spans:
            check_fit(span, self.context)
            check_ids(min(span.ids), max(span.ids), self._vocabulary)
            allowed = span.shortlist.allowed if span.shortlist else None
            if allowed is not None and 8 * allowed.nbytes < self._vocabulary:
                raise ValueError("the mask is shorter than the head")
        try:
            parts = [_Progress(span, len(span.ids)) for span in spans]
            logits = np.empty((sum(span.scored for span in spans), self._vocabulary), np.float32)
            self._run_in_chunks(parts, logits.ctypes.data)
        except MemoryError as error:
            raise ShamanQError(_NO_MEMORY) from error
        row = 0
        results = [part.scores(logits[row : (row := row + part.span.scored)]) for part in parts]
        for scores in results if self._cap else ():
            capped = self._cap * np.tanh(scores.logits / self._cap)
            np.copyto(scores.logits, capped, where=scores.logits > -np.inf)
        return results

    def _run_in_chunks(self, parts: list["_Progress"], logits: int) -> None:
        call: list[tuple[PagedCache, abi.Span]] = []
        ids: list[int] = []
        for part in parts:
            while part.left:
                struct = part.take(self.chunk - len(ids), ids)
                call.append((part.span.cache, struct))
                if len(ids) == self.chunk or part.left or part is parts[-1]:
                    logits += self._forward(call, ids, logits)
                    call, ids = [], []

    def _forward(self, call: list[tuple[PagedCache, abi.Span]], ids: list[int], logits: int) -> int:
        """Returns the bytes of logits that it wrote."""
        structs = (abi.Span * len(call))(*[struct for _, struct in call])
        arguments = structs, len(call), (ctypes.c_int32 * len(ids))(*ids), logits
        self._check_file()
        self._runner.call(abi.library().sq_forward, self._session, *arguments)
        self._check_file()  # or the logits could come from two files
        for cache, struct in call:
            cache.end_span(struct)
        return int(4 * self._vocabulary * sum(struct.scored for _, struct in call))


@dataclass(slots=True)
class _Progress:
    """Of one span, through the calls that it takes."""

    span: Span
    left: int
    listed: Any = None

    def take(self, room: int, ids: list[int]) -> abi.Span:
        span = self.span
        tokens = min(span.cache.room(self.left, span.upcoming), room)
        ids += span.ids[len(span.ids) - self.left :][:tokens]
        self.left -= tokens
        struct: abi.Span = span.cache.begin_span(tokens)
        struct.scored = min(tokens, max(0, span.scored - self.left))
        if not struct.exact and span.shortlist and span.scored == struct.scored == 1:
            struct.best, struct.among = span.shortlist.best, span.shortlist.among
            self.listed = (ctypes.c_int32 * struct.best)(-1)
            struct.listed = ctypes.addressof(self.listed)
            struct.allowed = address(span.shortlist.allowed)
        return struct

    def scores(self, logits: Logits) -> Scores:
        if self.listed is None or self.listed[0] < 0:
            return Scores(logits)
        return Scores(logits[:, : len(self.listed)], np.frombuffer(self.listed, np.int32))


def architecture_of(file: PackedFile) -> Architecture:
    with blaming_the_file():
        return describe(file.manifest.config)


@contextmanager
def blaming_the_file() -> Iterator[None]:
    try:
        yield
    except (
        ManifestError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
    ) as e:
        cause = e if isinstance(e, ManifestError) else f"its config and tensors disagree ({e!r})"
        raise ManifestError(f"Cannot run this file: {cause}. Pack it again.") from e
