"""Norms, and the updates of the residual stream that cannot be fused into a product."""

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
    bias: Tensor | None = None  # only LayerNorm has one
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
    tokens, size = y.shape
    block = triton.next_power_of_2(size)
    rows.add_and_norm_kernel[tokens,](
        x=x,
        y=y,
        shares=shares,
        norm_weight=norm.weight,
        norm_bias=norm.bias,
        epsilon=norm.epsilon,
        kept=float(kept),
        added=float(added),
        parts=len(x) // tokens,
        size=size,
        block=block,
        **options_for(block),
    )
    return y


def options_for(block: int) -> dict[str, Any]:
    return launch_options(num_warps=min(max(block // 512, 4), 16))
