"""The GPU engine: up to eight sequences decode in one replayed graph, which also samples."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
import triton
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile

from ...kernels.cpu.runner import checked_ids
from ..native.engine import architecture_of, blaming_the_file
from ..protocol import Scores, Span, check_fit
from .attention import Tokens
from .decoder import Decoder
from .device import Device
from .graphs import captured
from .launch import FEW_TOKENS
from .sampling import NARROW, DeviceSampler

_GROWTH = 256  # positions, at the least
_NO_MEMORY = "The GPU has no memory left for the text. Lower --context, or run fewer texts at once."


class GpuCache:
    """Positions are its rows, so the kernels need only its address, and it can be cut anywhere."""

    def __init__(self, rows: Tensor) -> None:
        self.rows, self.length, self.is_long = rows, len(rows), False

    def reusable(self, length: int) -> int:
        return min(length, self.length)

    @torch.inference_mode()
    def prefix(self, length: int) -> "GpuCache":
        copy = GpuCache(self.rows[: self.reusable(length)].clone())
        copy.is_long = self.is_long
        return copy

    def entries(self, ids: Sequence[int]) -> list[tuple[int, ...]]:
        """Make room for these tokens, and return their columns of the kernels' table."""
        if (needed := self.length + len(ids)) > len(self.rows):
            grown = self.rows.new_empty(needed + max(_GROWTH, needed // 4), self.rows.shape[1])
            grown[: self.length] = self.rows[: self.length]
            self.rows = grown
        address = self.rows.data_ptr()
        return [(token, at, address, self.is_long) for at, token in enumerate(ids, self.length)]


class GpuEngine:
    backend, threads, chunk = "triton", 1, 512

    def __init__(self, file: PackedFile, on: Device, context: int) -> None:
        self.target, self.context, self._on = on.target, context, on
        with blaming_the_file():
            self._decoder = Decoder(file, architecture_of(file), on, context)
        self._vocabulary = file.manifest.vocabulary
        self._sampler = DeviceSampler(FEW_TOKENS, self._vocabulary, on.device)
        self._idle = self.new_cache()  # for the rows that fill a batch up
        self._steps: dict[tuple[int, bool], tuple[Tensor, Callable[[], tuple[Tensor, Tensor]]]] = {}

    def new_cache(self, *, exact: bool = False) -> GpuCache:
        shape = 0, self._decoder.cache_width
        return GpuCache(torch.empty(shape, dtype=self._on.dtype, device=self._on.device))

    @torch.inference_mode()
    def run(self, spans: Sequence[Span]) -> list[Scores]:
        for span in spans:
            check_fit(span, self.context)
            checked_ids(span.ids, self._vocabulary)
        singles = [index for index, span in enumerate(spans) if len(span.ids) == 1]
        try:
            found = {i: self._prefill(span) for i, span in enumerate(spans) if len(span.ids) > 1}
            for start in range(0, len(singles), FEW_TOKENS):
                batch = singles[start : start + FEW_TOKENS]
                found |= dict(zip(batch, self._decode([spans[i] for i in batch]), strict=True))
        except torch.OutOfMemoryError as error:
            raise ShamanQError(_NO_MEMORY) from error
        return [found[index] for index in range(len(spans))]

    def step(self, table: Tensor, *, narrow: bool) -> tuple[Tensor, Tensor]:
        """The logits, and the tokens that are drawn from them."""
        logits = self._decoder(Tokens(table, self._decoder.cache_width), table.shape[1])
        return logits, self._sampler(logits, narrow=narrow)

    def _prefill(self, span: Span) -> Scores:
        cache, parts = span.cache, [np.empty((0, self._vocabulary), np.float32)]
        for start in range(0, len(span.ids), self.chunk):
            ids = span.ids[start : start + self.chunk]
            table = _table(cache.entries(ids)).to(self._on.device)
            tokens = Tokens(table, self._decoder.cache_width, cache.rows[: cache.length + len(ids)])
            scored = min(len(ids), max(0, span.scored - (len(span.ids) - start - len(ids))))
            logits = self._decoder(tokens, scored)
            parts += [logits.cpu().numpy()] if scored else []
            cache.length += len(ids)
        return Scores(np.concatenate(parts))

    def _decode(self, spans: list[Span]) -> list[Scores]:
        rows, drawers = triton.next_power_of_2(len(spans)), [span.drawer for span in spans]
        narrow = all(drawer is None or 0 < drawer.most_candidates <= NARROW for drawer in drawers)
        idle = self._idle.entries([0])
        if (rows, narrow) not in self._steps:
            table = _table(idle * rows).to(self._on.device)
            self._sampler.prepare([None] * rows)
            step = captured(partial(self.step, table, narrow=narrow), self._on.device)
            self._steps[rows, narrow] = table, step
        table, step = self._steps[rows, narrow]
        entries = [entry for span in spans for entry in span.cache.entries(span.ids)]
        table.copy_(_table(entries + idle * (rows - len(spans))))
        try:
            self._sampler.prepare(drawers + [None] * (rows - len(spans)))
            logits, drawn = step()
            tokens = drawn.tolist()
        except BaseException:
            self._sampler.forget()
            raise
        results = []
        for row, span in enumerate(spans):
            span.cache.length += 1
            wanted = logits[row : row + (0 if span.drawer else span.scored)]
            token = tokens[row] if span.drawer else None
            results.append(Scores(wanted.to("cpu", copy=True).numpy(), token=token))
        return results


def _table(entries: list[tuple[int, ...]]) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(np.array(entries, np.int64).T))
