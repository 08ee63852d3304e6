"""The GPU engine: up to eight sequences decode in one replayed graph, which also samples."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import torch
import triton
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile

from ...kernels.cpu.runner import checked_ids
from ...kernels.triton.attention import POSITION
from ..native.engine import architecture_of, blaming_the_file
from ..native.recurrent_cache import PROMPT_END
from ..protocol import Scores, Span, check_fit
from .attention import Tokens
from .cache import GpuCache
from .decoder import Decoder
from .device import Device
from .graphs import captured
from .inputs import FEW_TOKENS
from .sampling import DeviceSampler

_BATCHES = 1, 2, 4, FEW_TOKENS
_MOST_SCORED = 512  # tokens whose logits are on the device at once
_NO_MEMORY = "The GPU has no memory left for the text. Lower --context, or run fewer texts at once."


class GpuEngine:
    backend = "triton"
    threads = 1
    chunk = 2048  # so that expanding the weights is a small part of their product

    def __init__(self, file: PackedFile, on: Device, context: int) -> None:
        self.target = on.target
        self.context = context
        self._on = on
        with blaming_the_file():
            self._decoder = Decoder(file, architecture_of(file), on, context)
        if self._decoder.state_size:
            self.kept_texts = 2  # in the prefix cache, since even a short text holds whole states
        self._vocabulary = file.manifest.vocabulary
        self._sampler = DeviceSampler(FEW_TOKENS, self._vocabulary, on.device)
        self._idle = self.new_cache()  # for the rows that pad a batch to a power of two
        self._steps: dict[int, tuple[Tensor, Callable[[], tuple[Tensor, Tensor]]]] = {}

    def new_cache(self, *, exact: bool = False) -> GpuCache:
        shape = (0, self._decoder.cache_width)
        device = self._on.device
        return GpuCache(
            torch.empty(shape, dtype=self._on.dtype, device=device),
            torch.empty(self._decoder.state_size, device=device),
        )

    def warm_up(self) -> None:
        """Compile every kernel and capture every graph, so that no request waits for that."""
        prompt = [0] * min(self.context, FEW_TOKENS + PROMPT_END + 1)
        jobs = {f"a batch of {size}": [([0], 1)] * size for size in _BATCHES}
        jobs["prompts"] = [(prompt, len(prompt))]
        for number, (name, texts) in enumerate(jobs.items(), 1):
            logging.getLogger("shamanq.progress").info(
                "Preparing the GPU's kernels for %s (%d of %d).", name, number, len(jobs)
            )
            self.run([Span(self.new_cache(), ids, scored) for ids, scored in texts])

    @torch.inference_mode()
    def run(self, spans: Sequence[Span]) -> list[Scores]:
        for span in spans:
            check_fit(span, self.context)
            checked_ids(span.ids, self._vocabulary)
        singles = [index for index, span in enumerate(spans) if len(span.ids) == 1]
        try:
            scores = {i: self._prefill(span) for i, span in enumerate(spans) if len(span.ids) > 1}
            for start in range(0, len(singles), FEW_TOKENS):
                batch = singles[start : start + FEW_TOKENS]
                scores |= dict(zip(batch, self._decode([spans[i] for i in batch]), strict=True))
        except torch.OutOfMemoryError as error:
            raise ShamanQError(_NO_MEMORY) from error
        return [scores[index] for index in range(len(spans))]

    def step(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logits, and the tokens that are drawn from them."""
        logits = self._decoder(Tokens(table, self._decoder.cache_width), table.shape[1])
        return logits, self._sampler(logits)

    def _prefill(self, span: Span) -> Scores:
        cache = span.cache
        size = len(span.ids)
        parts = [np.empty((0, self._vocabulary), np.float32)]
        # A recurrent model takes a snapshot where the next turn will go on.
        turn = size + span.upcoming - PROMPT_END if self._decoder.state_size else -1
        chunk = min(self.chunk, _MOST_SCORED) if span.scored > _MOST_SCORED else self.chunk
        cuts = sorted({*range(0, size, chunk), min(max(turn, 0), size), size})
        for start, end in pairwise(cuts):
            if start == turn:
                cache.take_snapshot()
            length = cache.length + end - start
            table = _table(cache.begin(span.ids[start:end])).to(self._on.device)
            tokens = Tokens(table, self._decoder.cache_width, is_one_sequence=True)
            scored = min(end - start, max(0, span.scored - (size - end)))
            logits = self._decoder(tokens, scored)
            if scored:
                parts.append(logits.cpu().numpy())
            cache.length = length
        return Scores(np.concatenate(parts))

    def _decode(self, spans: list[Span]) -> list[Scores]:
        rows = triton.next_power_of_2(len(spans))
        idle = self._idle.begin([0])
        if rows not in self._steps:
            table = _table(idle * rows).to(self._on.device)
            self._sampler.prepare([None] * rows)
            self._steps[rows] = table, captured(partial(self.step, table), self._on.device)
        table, step = self._steps[rows]
        entries = [entry for span in spans for entry in span.cache.begin(span.ids)]
        table.copy_(_table(entries + idle * (rows - len(spans))))
        try:
            self._sampler.prepare([span.sampler for span in spans] + [None] * (rows - len(spans)))
            logits, drawn = step()
            tokens = drawn.tolist()
        except BaseException:
            self._sampler.forget()
            raise
        results = []
        for row, span in enumerate(spans):
            span.cache.length = entries[row][POSITION.value] + 1
            wanted = logits[row : row + (0 if span.sampler else span.scored)]
            token = tokens[row] if span.sampler else None
            results.append(Scores(wanted.to("cpu", copy=True).numpy(), token=token))
        return results


def _table(entries: list[tuple[int, ...]]) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(np.array(entries, np.int64).T))
