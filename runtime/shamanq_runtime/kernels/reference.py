"""The plain torch products that the other kernels are checked against."""

import numpy as np
import torch
from torch import Tensor

from shamanq_formats.dtypes import Array, dtype_name
from shamanq_formats.filters import PHASES, hadamard, rotation_blocks
from shamanq_formats.manifest import Filter
from shamanq_formats.signs import padded


def tensor_of(array: Array) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor.view(torch.bfloat16) if dtype_name(array) == "BF16" else tensor


def expand_signs(packed: Tensor, rows: int, columns: int) -> Tensor:
    """[tiles, column bytes, 32] → [rows, columns] of ±1"""
    byte_values = torch.arange(256, device=packed.device)[:, None]
    signs_of_byte = (byte_values >> torch.arange(8, device=packed.device) & 1) * 2.0 - 1
    by_row = packed.transpose(1, 2).flatten(0, 1)[:rows]
    return torch.nn.functional.embedding(by_row.int(), signs_of_byte).flatten(1)[:, :columns]


def factorized_product(
    x: Tensor, u: Tensor, vt: Tensor, s1: Tensor, s2: Tensor, bias: Tensor | None, rank: int
) -> Tensor:
    """`rank` is that of one stage. With several, each tensor has a leading axis of stages."""
    y = x.new_zeros((), dtype=torch.float32) if bias is None else bias
    stages = [(u, vt, s1, s2)] if s1.ndim == 1 else zip(u, vt, s1, s2, strict=True)
    for stage_u, stage_vt, stage_s1, stage_s2 in stages:
        middle = (x.float() * stage_s2) @ expand_signs(stage_vt, rank, len(stage_s2)).T
        y = y + middle @ expand_signs(stage_u, len(stage_s1), rank).T * stage_s1
    return y.to(x.dtype)


def rotate(x: Tensor, rotation: int) -> Tensor:
    """Pad the last dimension with zeros to a multiple of 32, and rotate it in Hadamard blocks."""
    x = torch.nn.functional.pad(x, (0, padded(x.shape[-1]) - x.shape[-1]))
    parts = []
    for start, end, block in rotation_blocks(x.shape[-1], rotation):
        # As one matrix: torch takes a transposed input row by row, several times slower.
        turned = x[..., start:end].reshape(-1, block) @ torch.from_numpy(hadamard(block)).to(x)
        parts.append(turned.view(*x.shape[:-1], end - start))
    return torch.cat(parts, -1)


def filter_windows(stored: Filter, rows: int, taps: Array) -> tuple[Tensor, Tensor]:
    """Return the rows of signs that each output reads, and their taps: [padded rows, length]."""
    windows, weights = [], []
    for segment in stored.segments(rows):
        row = np.arange(segment.rows)
        window = (row * segment.rate // PHASES)[:, None] + np.arange(stored.length)
        windows.append(segment.first_sign + window % segment.signs)
        weights.append(taps[segment.rate - 1, row % PHASES])
    return torch.from_numpy(np.concatenate(windows)), torch.from_numpy(np.concatenate(weights))


def filtered_product(
    x: Tensor,
    signs: Tensor,
    s1: Tensor,
    s2: Tensor,
    bias: Tensor | None,
    windows: Tensor,
    weights: Tensor,
    rotation: int,
) -> Tensor:
    """`windows` and `weights` come from `filter_windows`."""
    inputs = rotate(x.float() * s2, rotation)
    sums = inputs @ expand_signs(signs, 32 * len(signs), inputs.shape[-1]).T
    y = sums.new_zeros(*sums.shape[:-1], len(windows))
    for window, weight in zip(windows.T, weights.T, strict=True):
        y = y.addcmul(sums[..., window], weight)
    y = rotate(y, rotation)[..., : len(s1)] * s1
    return (y if bias is None else y + bias).to(x.dtype)
