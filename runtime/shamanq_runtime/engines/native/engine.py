"""The native engine: one call into C runs a step of several sequences, or a chunk of a prompt."""

import ctypes
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from shamanq_formats import ManifestError, ShamanQError
from shamanq_formats.reader import PackedFile

from ...families import describe
from ...families.architecture import Architecture
from ...kernels.cpu import abi
from ...kernels.cpu.runner import Runner, address, check_ids, free_with, guard_map
from ..protocol import Scores, Shortlist, Span, check_fit
from .binding import BoundModel
from .cache import PagedCache, PageLayout
from .expert_file import ExpertFile
from .head import HeadOutput
from .recurrent_cache import RecurrentCache

DEFAULT_KV_BITS = 8

_MOST_DRAFTS = 15
_CHUNK_FROM_DISK = 512  # tokens; a chunk of any size reads nearly all experts
_NO_MEMORY = "No memory is left for the text. Lower --context, or run fewer texts at once."


class NativeEngine:
    """`exact` keeps 14 bits of every sum in the products, and scores every row of the head.

    With `expert_cache_bytes`, experts are read from disk, and so many bytes of them are kept.
    """

    backend = "cpu"
    chunk = 128  # their activations stay near the cache, and Ctrl-C is heard between chunks
    shared_chunk = 32  # while others decode. On this engine, a prompt's chunks change no logit

    def __init__(
        self,
        file: PackedFile,
        threads: int | None,
        context: int,
        kv_bits: int = DEFAULT_KV_BITS,
        *,
        exact: bool = False,
        expert_cache_bytes: int | None = None,
    ) -> None:
        guard_map(file)
        plan = architecture_of(file)
        self._check_file = file.check_unchanged
        with blaming_the_file():
            self._model = BoundModel(file, plan, context)
        self.context = context
        self._vocabulary = self._model.struct.head.rows
        self._map = np.frombuffer(file.data, np.uint8)
        self.expert_cache_bytes = expert_cache_bytes
        if expert_cache_bytes is not None:
            self._expert_file = ExpertFile(file)
            self.chunk = _CHUNK_FROM_DISK
        self.use(Runner(threads))
        window = max((attention.window for attention in plan.attentions), default=0)
        shares = any(attention.source is not None for attention in plan.attentions)
        self._cap = plan.logit_cap or 0.0
        self._logit_scale = plan.logit_scale
        page_bytes = abi.library().sq_page_bytes
        is_recurrent = len(plan.attentions) < len(plan.blocks)
        self._cache_class = RecurrentCache if is_recurrent else PagedCache
        if is_recurrent:
            self.kept_texts = 2  # in the prefix cache, since even a short text holds whole states

        def layout(bits: int, *, exact: bool) -> PageLayout:
            sizes = tuple(page_bytes(self._session, kind, bits) for kind in abi.MEMORY_KINDS)
            return PageLayout(sizes, window, context, bits, exact, shares)

        self.page_layout = layout(kv_bits, exact=exact)
        self._exact = layout(16, exact=True)

    def use(self, runner: Runner) -> None:
        """Make the C session that runs the model on this runner's threads."""
        library = abi.library()
        model = ctypes.byref(self._model.struct)
        session = library.sq_session_new(runner.handle, model, self.chunk + _MOST_DRAFTS)
        self._session = free_with(self, session, library.sq_session_free)
        if self.expert_cache_bytes is not None:
            runner.call(
                library.sq_session_read_experts,
                session,
                self._expert_file.descriptor,
                address(self._map),
                self.expert_cache_bytes,
            )
        self._runner = runner
        self._process = os.getpid()
        self.target = runner.instruction_set
        self.threads = runner.threads

    def count_work(self) -> dict[str, abi.Tally]:
        """Return a tally for each phase of the forward pass, to which later runs add."""
        self._tallies = (abi.Tally * len(abi.PHASES))()
        abi.library().sq_session_count(self._session, self._tallies)
        return dict(zip(abi.PHASES, self._tallies, strict=True))

    def new_cache(self, *, exact: bool = False) -> PagedCache:
        try:
            return self._cache_class(self._exact if exact else self.page_layout)
        except MemoryError as error:
            raise ShamanQError(_NO_MEMORY) from error

    def run(self, spans: Sequence[Span]) -> list[Scores]:
        if self._process != os.getpid():  # a forked child has none of the pool's threads
            self.use(Runner(self.threads))
        for span in spans:
            self._check(span)
        wanted = [shortlist for span in spans for shortlist in _shortlists_of(span)]
        try:
            head = HeadOutput(wanted, self._vocabulary)
            states = self._run_in_chunks(spans, head)
        except MemoryError as error:
            raise ShamanQError(_NO_MEMORY) from error
        results = [head.take(span.scored, len(span.drafts), self._cap) for span in spans]
        if not states:
            return results
        ends = np.cumsum([len(span.ids) + len(span.drafts) for span in spans])
        by_span = np.split(np.concatenate(states), ends[:-1])
        return [replace(scores, states=rows) for scores, rows in zip(results, by_span, strict=True)]

    def room_for_drafts(self, cache: PagedCache) -> int:
        """Drafts must stay on the open page, since only that can be cut back."""
        end = min(self.context, (cache.length // abi.PAGE + 1) * abi.PAGE)
        return min(_MOST_DRAFTS, end - cache.length - 1)

    def keep_drafts(self, cache: PagedCache, count: int) -> None:
        def replay(span: abi.Span) -> None:
            self._runner.call(abi.library().sq_keep_drafts, self._session, ctypes.byref(span))

        cache.keep_drafts(count, replay)

    def _check(self, span: Span) -> None:
        check_fit(span, self.context)
        ids = [*span.ids, *(draft.token for draft in span.drafts)]
        check_ids(min(ids), max(ids), self._vocabulary)
        is_a_step = len(span.ids) == span.scored == 1
        if span.drafts and not (is_a_step and len(span.drafts) <= self.room_for_drafts(span.cache)):
            raise ValueError("there is no room for the drafts")

    def _run_in_chunks(self, spans: Sequence[Span], head: HeadOutput) -> list[NDArray[np.float32]]:
        """Return each chunk's final hidden states, if any span wants them."""
        wants_states = any(span.wants_states for span in spans)
        states = []
        call: list[tuple[PagedCache, abi.Span]] = []
        ids: list[int] = []
        for span in spans:
            left = len(span.ids)
            drafts = [draft.token for draft in span.drafts]
            while left:
                tokens = min(span.cache.room(left, span.upcoming), self.chunk - len(ids))
                ids += [*span.ids[len(span.ids) - left :][:tokens], *drafts]
                left -= tokens
                struct = span.cache.begin_span(tokens + len(drafts), len(drafts))
                struct.scored = min(tokens, max(0, span.scored - left)) + len(drafts)
                call.append((span.cache, struct))
                if len(ids) >= self.chunk or left or span is spans[-1]:
                    self._forward(call, ids, head)
                    if wants_states:
                        states.append(self._final_states(len(ids)))
                    call = []
                    ids = []
        return states

    def _final_states(self, tokens: int) -> NDArray[np.float32]:
        states = np.empty((tokens, self._model.struct.hidden), np.float32)
        abi.library().sq_final_states(self._session, states.ctypes.data)
        states /= self._logit_scale  # the binding has folded it into the final norm
        return states

    def _forward(
        self, call: list[tuple[PagedCache, abi.Span]], ids: list[int], head: HeadOutput
    ) -> None:
        structs = (abi.Span * len(call))(*[struct for _, struct in call])
        outputs = head.next_rows(sum(struct.scored for _, struct in call))
        token_ids = (ctypes.c_int32 * len(ids))(*ids)
        forward = abi.library().sq_forward
        self._check_file()
        self._runner.call(forward, self._session, structs, len(call), token_ids, *outputs)
        self._check_file()  # or the logits could come from two files
        for cache, struct in call:
            cache.end_span(struct)


def _shortlists_of(span: Span) -> list[Shortlist | None]:
    """Return one for each token that gets logits."""
    if span.scored != 1 or span.cache.is_exact:
        return [None] * (span.scored + len(span.drafts))
    return [span.shortlist, *(draft.shortlist for draft in span.drafts)]


def architecture_of(file: PackedFile) -> Architecture:
    with blaming_the_file():
        return describe(file.manifest.config)


@contextmanager
def blaming_the_file() -> Iterator[None]:
    """Turn any error from describing an untrusted file into a ManifestError."""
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
