"""The host's sampler again, in two kernels that a CUDA graph can hold.

The host still gives each draw its uniform number, so a seed means the same on every engine.
"""

import weakref
from collections.abc import Sequence

import torch
import triton
from torch import Tensor

from ...kernels.triton import sampling as kernels
from ..protocol import DeviceSampling
from .device import launch_options

_IDLE = (0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0)  # the numbers of a row whose token nobody reads


class DeviceSampler:
    """Each row keeps the history of the sequence that used it last."""

    def __init__(self, rows: int, vocabulary: int, device: torch.device) -> None:
        self._settings = torch.zeros(rows, len(_IDLE), device=device)
        self._bias, self._drawn = torch.zeros(2, rows, vocabulary, device=device)
        self._seen = torch.zeros(rows, vocabulary, dtype=torch.bool, device=device)
        self._owners: list[tuple[weakref.ref[DeviceSampling], int] | None] = [None] * rows

    def forget(self) -> None:
        self._owners = [None] * len(self._owners)

    def prepare(self, samplers: Sequence[DeviceSampling | None]) -> None:
        settings = [_IDLE if sampler is None else sampler.numbers() for sampler in samplers]
        self._settings[: len(samplers)].copy_(torch.tensor(settings))
        for row, sampler in enumerate(samplers):
            owner, self._owners[row] = self._owners[row], None
            if sampler is not None:
                if owner is None or (owner[0](), owner[1]) != (sampler, sampler.steps):
                    self._fill(row, sampler)
                self._owners[row] = weakref.ref(sampler), sampler.steps + 1

    def _fill(self, row: int, sampler: DeviceSampling) -> None:
        bias, drawn, seen = sampler.history(self._bias.shape[1])
        for table, values in (self._bias, bias), (self._drawn, drawn), (self._seen, seen):
            table[row].copy_(torch.from_numpy(values))

    def __call__(self, logits: Tensor) -> Tensor:
        """[rows, vocabulary] → each row's token, or -1 if its logits are not finite."""
        rows, vocabulary = logits.shape
        chunks = triton.cdiv(vocabulary, kernels.CHUNK.value)
        adjusted, peaks = torch.empty_like(logits), logits.new_empty(rows, chunks)
        history = self._drawn, self._seen
        kernels.adjust_kernel[rows, triton.cdiv(chunks, kernels.CHUNKS_AT_ONCE.value)](
            *(logits, adjusted, self._bias, *history, peaks, self._settings, vocabulary, chunks),
            **launch_options(),
        )
        tokens, chunk_ids, ids = (
            logits.new_empty(shape, dtype=torch.int32)
            for shape in (rows, peaks.shape, logits.shape)
        )
        kernels.draw_kernel[rows,](
            *(adjusted, peaks, self._settings, *history, tokens),
            *(chunk_ids, ids, torch.empty_like(logits), vocabulary, chunks),
            **launch_options(num_warps=8),
        )
        return tokens
