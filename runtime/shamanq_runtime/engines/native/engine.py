"""The native engine: one call into C runs a step of several sequences, or a chunk of a prompt."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from shamanq_formats import ManifestError, ShamanQError
from shamanq_formats.reader import PackedFile

from ...families import describe
from ...families.architecture import Architecture
from ...kernels.cpu import abi
from ...kernels.cpu.runner import Runner, address, checked_ids, own
from ..protocol import Logits, Shortlist, Span, check_fit
from .binding import BoundModel
from .cache import PagedCache, PageLayout

DEFAULT_KV_BITS = 8


class NativeEngine:
    """`exact` keeps 14 bits of every sum in the products, and scores every row of the head."""

    backend = "cpu"
    chunk = 128  # their activations stay near the cache, and Ctrl-C is heard between chunks

    def __init__(
        self,
        file: PackedFile,
        threads: int | None,
        context: int,
        kv_bits: int = DEFAULT_KV_BITS,
        *,
        exact: bool = False,
    ) -> None:
        plan = architecture_of(file)
        with _blaming_the_file():
            self._model = BoundModel(file, plan, context)
        self.context = context
        self._settings = abi.Settings(self.chunk, kv_bits, exact)
        self.use(Runner(threads))
        sizes = tuple(abi.library().sq_page_bytes(self._session, kind) for kind in range(3))
        self._layout = PageLayout(sizes, max(block.window for block in plan.blocks), context)

    def use(self, runner: Runner) -> None:
        library, model = abi.library(), ctypes.byref(self._model.struct)
        session = library.sq_session_new(runner.handle, model, ctypes.byref(self._settings))
        self._session = own(self, session, library.sq_session_free)
        self._runner, self._process = runner, os.getpid()
        self.target, self.threads = runner.instruction_set, runner.threads

    def count_work(self) -> dict[str, abi.Tally]:
        """Later runs add to these, by phase."""
        self._tallies = (abi.Tally * len(abi.PHASES))()
        abi.library().sq_session_count(self._session, self._tallies)
        return dict(zip(abi.PHASES, self._tallies, strict=True))

    def new_cache(self) -> PagedCache:
        with _out_of_memory_explained():
            return PagedCache(self._layout)

    def run(self, spans: Sequence[Span]) -> list[Logits]:
        if self._process != os.getpid():  # a forked child has none of the pool's threads
            self.use(Runner(self.threads))
        for span in spans:
            check_fit(span, self.context)
        vocabulary = self._model.struct.head.rows
        ids = checked_ids([token for span in spans for token in span.ids], vocabulary)
        with _out_of_memory_explained():
            logits = np.empty((sum(span.scored for span in spans), vocabulary), np.float32)
            token = row = 0
            for call in self._calls(spans):
                self._forward(call, ids[token:].ctypes.data, address(logits[row:]))
                token += sum(tokens for _, tokens, _ in call)
                row += sum(scored for *_, scored in call)
        row = 0
        return [logits[row : (row := row + span.scored)] for span in spans]

    def _calls(self, spans: Sequence[Span]) -> Iterator[list[tuple[Span, int, int]]]:
        """Parts of spans, with their tokens and how many of those are scored."""
        call: list[tuple[Span, int, int]] = []
        room = self.chunk
        for span in spans:
            left = len(span.ids)
            while left:
                tokens = min(left, room)
                left, room = left - tokens, room - tokens
                call.append((span, tokens, min(tokens, max(0, span.scored - left))))
                if not room:
                    yield call
                    call, room = [], self.chunk
        if call:
            yield call

    def _forward(self, call: list[tuple[Span, int, int]], ids: int, logits: int | None) -> None:
        structs = (abi.Span * len(call))(*(s.cache.begin_span(tokens) for s, tokens, _ in call))
        for struct, (span, _, scored) in zip(structs, call, strict=True):
            wanted = (not self._settings.exact and span.shortlist) or Shortlist(0, 0)
            struct.scored, struct.best, struct.among = scored, wanted.best, wanted.among
        self._runner.call(abi.library().sq_forward, self._session, structs, len(call), ids, logits)
        for struct, (span, _, _) in zip(structs, call, strict=True):
            span.cache.end_span(struct)


def architecture_of(file: PackedFile) -> Architecture:
    with _blaming_the_file():
        return describe(file.manifest.config)


@contextmanager
def _blaming_the_file() -> Iterator[None]:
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


@contextmanager
def _out_of_memory_explained() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise ShamanQError(
            "No memory is left for the text. Lower --context, or run fewer texts at once."
        ) from error
