"""Fit one layer's factors. A stack of experts is fitted in batches."""

from collections.abc import Callable, Sequence
from dataclasses import fields

import torch
from torch import Tensor

from ..method.admm import Factors
from ..method.curvature import TINY
from ..method.metric import Side, squared_norm, stacked
from ..method.ranks import Shape

Sides = Sequence[Side]  # one, or one for each expert
Solver = Callable[[Tensor, Side, Side], Factors]  # takes the output's side first

_WEIGHTS_AT_ONCE = 1 << 26


def batches_of(weight: Tensor) -> list[slice]:
    if weight.ndim == 2:
        return [slice(None)]
    size = max(1, _WEIGHTS_AT_ONCE // weight[0].numel())
    return [slice(start, start + size) for start in range(0, len(weight), size)]


def solving_bytes(shape: Shape) -> int:
    """Experts also hold their fresh statistics, and the finished batches."""
    if shape.copies == 1:
        return 32 * shape.weights
    at_once = min(shape.weights, max(_WEIGHTS_AT_ONCE, shape.rows * shape.columns))
    return 32 * at_once + 4 * shape.copies * shape.columns**2 + 8 * shape.weights


def fit_layer(
    weight: Tensor, out_sides: Sides, in_sides: Sides, tempering: float, solve: Solver
) -> tuple[Factors, float]:
    """Return the factors, and their relative error in the metric before it is tempered."""
    fits, error, size = [], 0.0, TINY
    for batch in batches_of(weight):
        sides = out_sides[batch], in_sides[batch]
        g, a = (stacked(side) if weight.ndim > 2 else side[0] for side in sides)
        metric = [_tempered(side, tempering, batched=weight.ndim > 2) for side in sides]
        target = weight[batch].to(g.scale.device, torch.float32)
        fits.append(solve(target, metric[0], metric[1]))
        left = target - fits[-1].dense()
        error, size = error + squared_norm(left, a, g), size + squared_norm(target, a, g)
    return _joined(fits), error / size


def _tempered(sides: Sides, exponent: float, *, batched: bool) -> Side:
    spectra = {id(side.spectrum): side for side in sides}
    tempered = {key: side.tempered(exponent).spectrum for key, side in spectra.items()}
    own = [Side(side.scale, tempered[id(side.spectrum)]) for side in sides]
    return stacked(own) if batched else own[0]


def _joined(batches: Sequence[Factors]) -> Factors:
    parts = ([getattr(factors, part.name) for factors in batches] for part in fields(Factors))
    return batches[0] if len(batches) == 1 else Factors(*map(torch.cat, parts))
