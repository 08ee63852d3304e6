"""Second moments for filtered signs, from inputs x and the gradients δ of outputs."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .curvature import TINY

Total = Callable[[Tensor], Tensor]  # sums a tensor over the processes, in place

_STRIPS = 8  # with so many, the lower triangle takes 56% of a square's work and memory
_NARROWEST_STRIP = 256
_LENT_TOKENS = 32  # by the other experts, to the diagonal of one's G


class Moment:
    """The weighted mean of x xᵀ. Only its lower triangle is summed.

    Each batch is multiplied in `dtype`, and the sums are FP32.
    """

    def __init__(
        self, width: int, device: torch.device, dtype: torch.dtype = torch.float32
    ) -> None:
        step = max(_NARROWEST_STRIP, -(-width // _STRIPS))
        self._starts = range(0, width, step)
        shapes = [(min(step, width - at), min(at + step, width)) for at in self._starts]
        self._strips = [torch.zeros(shape, device=device) for shape in shapes]
        self._dtype, self.tokens = dtype, 0

    def add(self, x: Tensor, weights: Tensor) -> None:
        """x [tokens, width], weights [tokens]"""
        # One factor for both sides keeps the product a Gram matrix, however it is rounded.
        x = (x * weights.sqrt()[:, None]).to(self._dtype)
        for start, strip in zip(self._starts, self._strips, strict=True):
            end = strip.shape[1]
            left, right = x[:, start:end].T, x[:, :end]
            if x.dtype == strip.dtype:
                strip.addmm_(left, right)
            else:
                strip += left.contiguous() @ right.contiguous()
        self.tokens += len(x)

    def pool(self, total: Total) -> None:
        """Add up the sums of all processes."""
        for strip in self._strips:
            total(strip)
        self.tokens = int(total(torch.tensor(self.tokens, device=self._strips[0].device)))

    def result(self) -> Tensor:
        """Return the whole matrix. The sums are used up."""
        whole = self._strips[0].new_empty([self._strips[-1].shape[1]] * 2)
        for start in self._starts:
            strip = self._strips.pop(0).div_(max(self.tokens, 1))
            whole[: strip.shape[1], start : strip.shape[1]] = strip.T
            whole[start : strip.shape[1], : strip.shape[1]] = strip
        return whole


class OutputMoment:
    """G of a layer, or of each expert: whole if `dense`, and else its diagonal.

    A has a mean diagonal of 1, so G takes the size of each token's input, and with it the scale.
    """

    def __init__(
        self, rows: int, copies: int, device: torch.device, dtype: torch.dtype, *, dense: bool
    ) -> None:
        self._dense = Moment(rows, device, dtype) if dense else None
        self._diagonals = torch.zeros(copies, rows, device=device)
        self._counts = torch.zeros(copies, 1, device=device)

    def add(self, delta: Tensor, input_power: Tensor, counts: Sequence[int]) -> None:
        if self._dense:
            self._dense.add(delta, input_power)
            return
        squares = delta.square().mul_(input_power[:, None]).split(list(counts))
        self._diagonals += torch.stack([tokens.sum(0) for tokens in squares])
        self._counts += self._counts.new_tensor(counts)[:, None]

    def pool(self, total: Total) -> None:
        if self._dense:
            self._dense.pool(total)
        total(self._diagonals)
        total(self._counts)

    def result(self, tokens: int) -> Tensor:
        """Return [copies, rows, rows] or [copies, rows], as means over all of the text's tokens."""
        if self._dense:
            return self._dense.result()[None]
        usual = self._diagonals.mean() * len(self._counts) / self._counts.sum().clamp_min(1)
        return (self._diagonals + usual * _LENT_TOKENS * (len(self._counts) > 1)) / tokens


def token_weights(input_power: Tensor, gradient_power: Tensor) -> Tensor:
    """Weigh each token in A by |δ| / |x|, so that it counts by the root of its share in the KL.

    With the share itself, a few tokens rule A, and it fits other text worse.
    """
    return (gradient_power / input_power.clamp_min(TINY)).sqrt()
