"""Running sums for the two Hessians of a layer: H over its inputs, and G over its outputs."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from shamanq_formats.sizes import ceil_div
from shamanq_runtime.kernels.row_counts import with_usual_rows

from ..linalg import TINY

SumOverProcesses = Callable[[Tensor], Tensor]  # works in place

_STRIPS = 8  # with so many, the lower triangle takes 56% of a square's work and memory
_NARROWEST_STRIP = 256
_PRIOR_TOKENS = 32  # an expert's G gains so many tokens of the mean of all experts


class Hessian:
    """The weighted mean of x xᵀ. Only its lower triangle is summed, in strips of rows.

    Each batch is multiplied in `dtype`, and the sums are FP32.
    """

    def __init__(
        self, width: int, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        height = max(_NARROWEST_STRIP, ceil_div(width, _STRIPS))
        self.tokens = 0
        self._dtype = dtype
        self._starts = range(0, width, height)
        self._strips = []
        for start in self._starts:
            end = min(start + height, width)
            self._strips.append(torch.zeros(end - start, end, device=device))

    def add(self, x: Tensor, weights: Tensor) -> None:
        """Add the tokens x [tokens, width], each with its weight."""
        # Both factors get the root of the weight, so the product stays a Gram matrix when rounded.
        self.tokens += len(x)
        x = with_usual_rows((x * weights.sqrt()[:, None]).to(self._dtype), self._dtype)
        for start, strip in zip(self._starts, self._strips, strict=True):
            end = strip.shape[1]
            left = x[:, start:end].T
            right = x[:, :end]
            if x.dtype == strip.dtype:
                strip.addmm_(left, right)
            else:
                strip += left.contiguous() @ right.contiguous()

    def add_up(self, sum_over_processes: SumOverProcesses) -> None:
        for strip in self._strips:
            sum_over_processes(strip)
        tokens = torch.tensor(self.tokens, device=self._strips[0].device)
        self.tokens = int(sum_over_processes(tokens))

    def result(self) -> Tensor:
        """Return the whole matrix. The sums are freed, so this works only once."""
        width = self._strips[-1].shape[1]
        whole = self._strips[0].new_empty(width, width)
        for start in self._starts:
            strip = self._strips.pop(0).div_(max(self.tokens, 1))
            end = strip.shape[1]
            whole[:end, start:end] = strip.T
            whole[start:end, :end] = strip
        return whole


class OutputHessian:
    """G of a layer, or of each of its experts: the whole matrix if `dense`, and else its diagonal.

    H is later scaled to a mean diagonal of 1. So G carries the scale of the product, by weighing
    each token with the mean square of its input.
    """

    def __init__(
        self, rows: int, copies: int, device: torch.device, dtype: torch.dtype, *, dense: bool
    ) -> None:
        self._dense = Hessian(rows, device, dtype) if dense else None
        self._diagonals = torch.zeros(copies, rows, device=device)
        self._counts = torch.zeros(copies, 1, device=device)

    def add(self, delta: Tensor, input_power: Tensor, counts: Sequence[int]) -> None:
        """Add the gradients δ [tokens, rows]. `counts` says how many belong to each expert."""
        if self._dense:
            self._dense.add(delta, input_power)
            return
        squares = delta.square().mul_(input_power[:, None]).split(list(counts))
        self._diagonals += torch.stack([of_expert.sum(0) for of_expert in squares])
        self._counts += self._counts.new_tensor(counts)[:, None]

    def add_up(self, sum_over_processes: SumOverProcesses) -> None:
        if self._dense:
            self._dense.add_up(sum_over_processes)
        sum_over_processes(self._diagonals)
        sum_over_processes(self._counts)

    def result(self, tokens: int) -> Tensor:
        """Return [copies, rows, rows] or [copies, rows], as means over all `tokens` of the text."""
        if self._dense:
            return self._dense.result()[None]
        experts = len(self._counts)
        if experts == 1:
            return self._diagonals / tokens
        # An expert that saw few tokens has its Hessian shrunk towards the mean of all experts.
        mean_of_a_token = self._diagonals.mean() * experts / self._counts.sum().clamp_min(1)
        return (self._diagonals + mean_of_a_token * _PRIOR_TOKENS) / tokens


def token_weights(input_power: Tensor, gradient_power: Tensor) -> Tensor:
    """Weigh each token in H by |δ| / |x|, so that it counts by the root of its share in the KL.

    With the share itself, a few tokens would dominate H, and it would fit other text worse.
    """
    return (gradient_power / input_power.clamp_min(TINY)).sqrt()
