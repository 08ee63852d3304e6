"""Fit a weight as a sum of stages."""

from collections.abc import Callable

from torch import Tensor

from .admm import ANNEALED, PLAIN, Factors, Schedule
from .curvature import TINY
from .metric import Side

Solver = Callable[[Tensor, Side, Side, Schedule], Factors]  # takes the output's side first

_OVERSHOOT = 0.5  # the last stage fits about two thirds of its target, and loses a third itself
_MATRIX = -2, -1


def factorize_in_stages(
    weight: Tensor, out_side: Side, in_side: Side, stages: int, solve: Solver
) -> tuple[list[Factors], Tensor]:
    """Each stage is fitted to what the earlier ones left. Also returns what the last one leaves."""
    fits: list[Factors] = []
    left = weight
    for stage in range(stages):
        target = left
        if 0 < stage == stages - 1:
            target = left + _OVERSHOOT * lost_length(weight, left, out_side, in_side)
        fits.append(solve(target, out_side, in_side, ANNEALED if stages > 1 else PLAIN))
        left = left - fits[-1].dense()
    return fits, left


def lost_length(weight: Tensor, left: Tensor, out_side: Side, in_side: Side) -> Tensor:
    """The part of a fit's error `left` that is no noise, but a weaker copy of the weight.

    Least squares shortens a weight, most of all along what the metric counts least. Rare inputs
    lie there, so a model that is fitted so loses its facts before its grammar.
    """
    weak = out_side.inverse_root_times(in_side.inverse_root_times(weight.mT).mT)
    pull = out_side.times(in_side.times(weight.mT).mT)
    pull = pull / pull.abs().amax(_MATRIX, keepdim=True).clamp_min(TINY)
    lost, along = ((part * pull).sum(_MATRIX, keepdim=True) for part in (left, weak))
    return weak * (lost / along.clamp_min(TINY)).where(along > 0, 0)
