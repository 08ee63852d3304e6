"""The plain torch product that the other kernels are checked against."""

import torch
from torch import Tensor

from shamanq_formats.dtypes import Array, dtype_name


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
    """`rank` is of one stage. The signs and scales of several lie along their first dimension."""
    y = x.new_zeros((), dtype=torch.float32) if bias is None else bias
    stages = [(u, vt, s1, s2)] if s1.ndim == 1 else zip(u, vt, s1, s2, strict=True)
    for own_u, own_vt, own_s1, own_s2 in stages:
        middle = (x.float() * own_s2) @ expand_signs(own_vt, rank, len(own_s2)).T
        y = y + middle @ expand_signs(own_u, len(own_s1), rank).T * own_s1
    return y.to(x.dtype)
