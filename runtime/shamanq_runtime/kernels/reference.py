"""The plain torch product that the other kernels are checked against."""

import torch
from torch import Tensor


def expand_signs(packed: Tensor, rows: int, columns: int) -> Tensor:
    """[tiles, column bytes, 32] → [rows, columns] of ±1"""
    byte_values = torch.arange(256, device=packed.device)[:, None]
    signs_of_byte = (byte_values >> torch.arange(8, device=packed.device) & 1) * 2.0 - 1
    by_row = packed.transpose(1, 2).flatten(0, 1)[:rows]
    return torch.nn.functional.embedding(by_row.int(), signs_of_byte).flatten(1)[:, :columns]


def factorized_product(
    x: Tensor, u: Tensor, vt: Tensor, s1: Tensor, s2: Tensor, bias: Tensor | None, rank: int
) -> Tensor:
    middle = (x.float() * s2) @ expand_signs(vt, rank, len(s2)).T
    y = middle @ expand_signs(u, len(s1), rank).T * s1
    return (y if bias is None else y + bias).to(x.dtype)
