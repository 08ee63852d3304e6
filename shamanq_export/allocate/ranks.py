"""The paper's ways to choose ranks. None spends more bits than uniform ranks do.

A `budget` here is in bits for each weight, with the scales counted.
"""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shamanq_formats import ShamanQError

from ..model.shape import Shape, Shapes

RANK_STEP = 32  # every rank is a multiple of this


@dataclass(frozen=True, slots=True)
class PowerLaw:
    """A layer's error as a function of its rank: J(r) = level · r^-exponent."""

    level: float
    exponent: float

    def __call__(self, rank: int) -> float:
        return self.level * math.pow(rank, -self.exponent)


def floor_rank(rank: float) -> int:
    """Round down to a valid rank, but not below the smallest."""
    return max(RANK_STEP, int(rank + 1e-9) // RANK_STEP * RANK_STEP)


def total_bits(shapes: Shapes, ranks: Mapping[str, int]) -> int:
    return sum(shape.bits_at_rank(ranks[name]) for name, shape in shapes.items())


def lowest_budget(shapes: Shapes) -> float:
    """Return the bits for each weight when every layer has the smallest rank."""
    weights = sum(shape.weights for shape in shapes.values())
    return total_bits(shapes, dict.fromkeys(shapes, RANK_STEP)) / weights


def uniform_ranks(shapes: Shapes, budget: float) -> dict[str, int]:
    """Give every layer the same bits for each weight."""
    lowest = lowest_budget(shapes)
    if budget < lowest:
        raise ShamanQError(
            f"--bits {budget:g} is less than the scales and the smallest rank ({RANK_STEP}) cost. "
            f"The lowest possible budget for this model is {math.ceil(lowest * 1000) / 1000:.3f}."
        )
    ranks = {name: floor_rank(shape.rank_at_bits(budget)) for name, shape in shapes.items()}
    # Layers that were lifted to the smallest rank overspend, and the others pay for it.
    weights = sum(shape.weights for shape in shapes.values())
    _trim(ranks, shapes, dict.fromkeys(shapes, budget), budget * weights)
    return ranks


def depth_prior(block: int, blocks: int, strength: float) -> float:
    """Return exp(κ (b / (B - 1) - ½)) for block b of B, counted from zero."""
    if blocks == 1:
        return 1.0
    return math.exp(strength * (block / (blocks - 1) - 0.5))


def weighted_ranks(shapes: Shapes, budget: float, priors: Mapping[str, float]) -> dict[str, int]:
    """Give each layer a budget in proportion to its prior, as the paper's hand table does."""
    uniform = uniform_ranks(shapes, budget)
    allowed = total_bits(shapes, uniform)
    weights = sum(shape.weights for shape in shapes.values())
    mean_prior = sum(priors[name] * shape.weights for name, shape in shapes.items()) / weights
    budgets = {name: budget * priors[name] / mean_prior for name in shapes}
    ceilings = {name: _ceiling(shape, uniform[name]) for name, shape in shapes.items()}
    ranks = {
        name: min(floor_rank(shape.rank_at_bits(budgets[name])), ceilings[name])
        for name, shape in shapes.items()
    }
    _trim(ranks, shapes, budgets, allowed)
    while True:
        spare = allowed - total_bits(shapes, ranks)
        can_grow = [
            name
            for name, shape in shapes.items()
            if ranks[name] < ceilings[name] and _step_bits(shape) <= spare
        ]
        if not can_grow:
            return ranks
        poorest = min(can_grow, key=lambda name: _bpw(shapes[name], ranks[name]) / budgets[name])
        ranks[poorest] += RANK_STEP


def ranks_to_probe(shape: Shape, budget: float, spread: float) -> list[int]:
    """Return three ranks around the uniform one. They all differ, so that a slope can be fitted."""
    ranks: list[int] = []
    for factor in (1 - spread, 1, 1 + spread):
        rank = floor_rank(factor * shape.rank_at_bits(budget))
        ranks.append(max(rank, ranks[-1] + RANK_STEP) if ranks else rank)
    return ranks


def fit_power_law(ranks: Sequence[int], errors: Sequence[float]) -> PowerLaw:
    slope, intercept = np.polyfit(np.log(ranks), np.log(np.maximum(errors, 1e-300)), 1)
    return PowerLaw(math.exp(intercept), -float(slope))


def greedy_ranks(shapes: Shapes, budget: float, laws: Mapping[str, PowerLaw]) -> dict[str, int]:
    """Start from the smallest ranks, and give each step to the largest predicted gain per bit."""
    uniform = uniform_ranks(shapes, budget)
    ranks = dict.fromkeys(shapes, RANK_STEP)
    spare = total_bits(shapes, uniform) - total_bits(shapes, ranks)

    def next_step(name: str) -> tuple[float, str]:
        change = laws[name](ranks[name] + RANK_STEP) - laws[name](ranks[name])
        return change / _step_bits(shapes[name]), name

    queue = sorted(next_step(name) for name in shapes)
    while queue:
        _, name = heapq.heappop(queue)
        price = _step_bits(shapes[name])
        if price <= spare and ranks[name] < _ceiling(shapes[name], uniform[name]):
            ranks[name] += RANK_STEP
            spare -= price
            heapq.heappush(queue, next_step(name))
    return ranks


def _ceiling(shape: Shape, uniform: int) -> int:
    """Return the largest rank: min(m, n), or more where the uniform rank comes near that."""
    return max(floor_rank(min(shape.rows, shape.columns)), floor_rank(1.25 * uniform), uniform)


def _step_bits(shape: Shape) -> int:
    return RANK_STEP * shape.edges


def _bpw(shape: Shape, rank: int) -> float:
    return shape.bits_at_rank(rank) / shape.weights


def _trim(
    ranks: dict[str, int], shapes: Shapes, budgets: Mapping[str, float], allowed: float
) -> None:
    """Lower the ranks that most exceed their budgets, until all take at most `allowed` bits."""
    while total_bits(shapes, ranks) > allowed and max(ranks.values()) > RANK_STEP:
        can_shrink = [name for name in shapes if ranks[name] > RANK_STEP]
        richest = max(can_shrink, key=lambda name: _bpw(shapes[name], ranks[name]) / budgets[name])
        ranks[richest] -= RANK_STEP
