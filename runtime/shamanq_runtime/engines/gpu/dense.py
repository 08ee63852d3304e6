"""Layers that are stored dense: routers, narrow gates, and 16-bit heads."""

import triton
from torch import Tensor
from torch.nn import functional

from ...kernels.triton import rows
from .inputs import FEW_TOKENS
from .norms import NO_NORM, Norm, options_for

_NARROW = 512  # rows. So narrow a layer is a router or a gate, and stays in FP32 for prompts too
_WEIGHTS_OF_A_PROGRAM = 8192


class DenseLayer:
    """A few tokens take our own kernel, since cuBLAS adds in an order that depends on the batch."""

    def __init__(self, weight: Tensor, norm: Norm = NO_NORM) -> None:
        """`norm` must be an RMS norm."""
        self.weight, self._norm = weight, norm

    def __call__(self, x: Tensor, y: Tensor | None = None, y_at: int = 0) -> Tensor:
        """Write the outputs to the columns of `y` from `y_at` on, or else to a new tensor."""
        count, size = self.weight.shape
        tokens = len(x)
        norm = self._norm
        y = x.new_empty(tokens, count) if y is None else y
        if tokens > FEW_TOKENS and count > _NARROW:
            y[:, y_at : y_at + count] = functional.linear(norm(x).to(self.weight), self.weight)
            return y
        block = triton.next_power_of_2(size)
        row_block = min(max(_WEIGHTS_OF_A_PROGRAM // block, 1), triton.next_power_of_2(count))
        rows.dense_kernel[tokens * triton.cdiv(count, row_block),](
            x=x,
            y=y,
            weight=self.weight,
            norm_weight=norm.weight,
            epsilon=norm.epsilon,
            tokens=tokens,
            rows=count,
            size=size,
            y_at=y_at,
            y_width=y.shape[1],
            block=block,
            row_block=row_block,
            **options_for(block),
        )
        return y
