"""Fit one layer's factors under its tempered metric. A stack of experts is fitted in batches."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..linalg import TINY
from ..model.shape import Shape
from .admm import Factors
from .metric import Side, squared_norm, stack_sides

Solver = Callable[[Tensor, Side, Side], Factors]  # takes the target, G's side and A's side

_WEIGHTS_AT_ONCE = 1 << 26
_SOLVER_BYTES = 32  # for each weight


def expert_batches(weight: Tensor) -> list[slice]:
    """Return the experts to fit together. A plain layer is one batch."""
    if weight.ndim == 2:
        return [slice(None)]
    size = max(1, _WEIGHTS_AT_ONCE // weight[0].numel())
    return [slice(start, start + size) for start in range(0, len(weight), size)]


def solving_bytes(shape: Shape) -> int:
    """Return the memory that `fit_layer` takes."""
    if shape.copies == 1:
        return _SOLVER_BYTES * shape.weights
    batch = min(shape.weights, max(_WEIGHTS_AT_ONCE, shape.rows * shape.columns))
    fresh_statistics = 4 * shape.copies * shape.columns**2
    finished_batches = 8 * shape.weights
    return _SOLVER_BYTES * batch + fresh_statistics + finished_batches


def fit_layer(
    weight: Tensor,
    out_sides: Sequence[Side],
    in_sides: Sequence[Side],
    tempering: float,
    solve: Solver,
) -> tuple[Factors, float]:
    """Return the factors, and their relative error under the metric before it is tempered.

    There is one side of each kind, or one for each expert.
    """

    def as_one(sides: Sequence[Side]) -> Side:
        return stack_sides(sides) if weight.ndim == 3 else sides[0]

    fits = []
    error_norm = 0.0
    weight_norm = TINY
    for batch in expert_batches(weight):
        g = as_one(out_sides[batch])
        a = as_one(in_sides[batch])
        tempered_g = as_one(_tempered(out_sides[batch], tempering))
        tempered_a = as_one(_tempered(in_sides[batch], tempering))
        target = weight[batch].to(g.scale.device, torch.float32)
        factors = solve(target, tempered_g, tempered_a)
        fits.append(factors)
        error_norm += squared_norm(target - factors.dense(), in_side=a, out_side=g)
        weight_norm += squared_norm(target, in_side=a, out_side=g)
    return _concatenated(fits), error_norm / weight_norm


def _tempered(sides: Sequence[Side], exponent: float) -> list[Side]:
    """Temper each side. Experts that share a spectrum still share one afterwards."""
    distinct = {id(side.spectrum): side for side in sides}
    spectra = {key: side.tempered(exponent).spectrum for key, side in distinct.items()}
    return [Side(side.scale, spectra[id(side.spectrum)]) for side in sides]


def _concatenated(batches: Sequence[Factors]) -> Factors:
    if len(batches) == 1:
        return batches[0]
    return Factors(
        u=torch.cat([factors.u for factors in batches]),
        v=torch.cat([factors.v for factors in batches]),
        s1=torch.cat([factors.s1 for factors in batches]),
        s2=torch.cat([factors.s2 for factors in batches]),
    )
