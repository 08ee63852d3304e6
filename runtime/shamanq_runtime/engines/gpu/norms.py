"""Norms, and updates of the stream that no product can take along."""

from dataclasses import dataclass
from typing import Any

import torch
import triton
from torch import Tensor

from ...kernels.triton import rows
from .device import launch_options


@dataclass(frozen=True, slots=True)
class Norm:
    weight: Tensor | None = None  # None leaves the values as they are
    bias: Tensor | None = None  # only a norm that centres has one
    epsilon: float = 0.0

    def __call__(self, x: Tensor) -> Tensor:
        return x if self.weight is None else add_and_norm(x, torch.empty_like(x), self, kept=0)


NO_NORM = Norm()


def add_and_norm(
    x: Tensor,
    y: Tensor,
    norm: Norm,
    shares: Tensor | None = None,
    kept: float = 1,
    added: float = 1,
) -> Tensor:
    """y = kept · y + added · norm(x). With `shares`, x has several rows a token, to be summed."""
    (tokens, size), block = y.shape, triton.next_power_of_2(y.shape[1])
    settings = norm.weight, norm.bias, norm.epsilon, float(kept), float(added), len(x) // tokens
    rows.add_and_norm_kernel[tokens,](x, y, shares, *settings, size, block, **options_for(block))
    return y


def options_for(block: int) -> dict[str, Any]:
    return launch_options(num_warps=min(max(block // 512, 4), 16))
