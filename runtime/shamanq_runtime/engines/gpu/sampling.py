"""The sampler of generation/sampling.py, as two kernels that a CUDA graph can hold.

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

_IDLE = (0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0)  # the settings of a row that only pads the batch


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
        adjusted = torch.empty_like(logits)
        peaks = logits.new_empty(rows, chunks)
        kernels.adjust_kernel[rows, triton.cdiv(chunks, kernels.CHUNKS_AT_ONCE.value)](
            logits=logits,
            adjusted=adjusted,
            bias=self._bias,
            drawn=self._drawn,
            seen=self._seen,
            peaks=peaks,
            settings=self._settings,
            vocabulary=vocabulary,
            chunks=chunks,
            **launch_options(),
        )
        tokens = logits.new_empty(rows, dtype=torch.int32)
        chunk_ids = torch.empty_like(peaks, dtype=torch.int32)
        ids = logits.new_empty(logits.shape, dtype=torch.int32)
        kernels.draw_kernel[rows,](
            adjusted=adjusted,
            peaks=peaks,
            settings=self._settings,
            drawn=self._drawn,
            seen=self._seen,
            tokens=tokens,
            chunk_ids=chunk_ids,
            ids=ids,
            weights=torch.empty_like(logits),
            vocabulary=vocabulary,
            chunks=chunks,
            **launch_options(num_warps=8),
        )
        return tokens
