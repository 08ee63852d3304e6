"""Rank allocation. Every allocator stays within the bits that uniform ranks spend."""

import heapq
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import SCALE_BITS

STEP = 32


@dataclass(frozen=True, slots=True)
class Shape:
    rows: int
    columns: int
    copies: int = 1  # experts, which all get one rank

    @property
    def weights(self) -> int:
        return self.copies * self.rows * self.columns

    @property
    def edges(self) -> int:
        return self.copies * (self.rows + self.columns)

    def bits(self, rank: int) -> int:
        return (rank + SCALE_BITS) * self.edges

    def ideal_rank(self, budget: float) -> float:
        return budget * self.weights / self.edges - SCALE_BITS


@dataclass(frozen=True, slots=True)
class PowerLaw:
    """J(r) = level · r^-exponent"""

    level: float
    exponent: float

    def __call__(self, rank: int) -> float:
        return self.level * math.pow(rank, -self.exponent)


Shapes = Mapping[str, Shape]


def floor_rank(rank: float) -> int:
    return max(STEP, int(rank + 1e-9) // STEP * STEP)


def total_bits(shapes: Shapes, ranks: Mapping[str, int]) -> int:
    return sum(shape.bits(ranks[name]) for name, shape in shapes.items())


def uniform_ranks(shapes: Shapes, budget: float) -> dict[str, int]:
    weights = sum(shape.weights for shape in shapes.values())
    lowest = total_bits(shapes, dict.fromkeys(shapes, STEP)) / weights
    if budget < lowest:
        raise ShamanQError(
            f"--bits {budget:g} is less than the scales and the smallest rank ({STEP}) cost. "
            f"The lowest possible budget for this model is {math.ceil(lowest * 1000) / 1000:.3f}."
        )
    ranks = {name: floor_rank(shape.ideal_rank(budget)) for name, shape in shapes.items()}
    # Layers lifted to the smallest rank overspend, and the others pay for it.
    _trim(ranks, shapes, dict.fromkeys(shapes, budget), budget * weights)
    return ranks


def depth_prior(block: int, blocks: int, strength: float) -> float:
    """exp(κ (b / (B - 1) - ½)), counting blocks from zero"""
    return math.exp(strength * (block / (blocks - 1) - 0.5)) if blocks > 1 else 1.0


def weighted_ranks(shapes: Shapes, budget: float, priors: Mapping[str, float]) -> dict[str, int]:
    """The hand table: each layer's budget is in proportion to its prior."""
    uniform = uniform_ranks(shapes, budget)
    allowed = total_bits(shapes, uniform)
    weights = sum(shape.weights for shape in shapes.values())
    mean = sum(priors[name] * shape.weights for name, shape in shapes.items()) / weights
    budgets = {name: budget * priors[name] / mean for name in shapes}
    ceilings = {name: _ceiling(shape, uniform[name]) for name, shape in shapes.items()}
    ranks = {
        name: min(floor_rank(shape.ideal_rank(budgets[name])), ceilings[name])
        for name, shape in shapes.items()
    }
    _trim(ranks, shapes, budgets, allowed)
    while True:
        spare = allowed - total_bits(shapes, ranks)
        room = [n for n in shapes if ranks[n] < ceilings[n] and _step_bits(shapes[n]) <= spare]
        if not room:
            return ranks
        ranks[min(room, key=lambda n: _spent(shapes[n], ranks[n]) / budgets[n])] += STEP


def probe_ranks(shape: Shape, budget: float, spread: float) -> list[int]:
    """Three ranks about the uniform one, kept apart so that a slope can be fitted."""
    ranks: list[int] = []
    for factor in (1 - spread, 1, 1 + spread):
        ranks.append(
            max([floor_rank(factor * shape.ideal_rank(budget))] + [r + STEP for r in ranks])
        )
    return ranks


def fit_power_law(ranks: Sequence[int], errors: Sequence[float]) -> PowerLaw:
    slope, intercept = np.polyfit(np.log(ranks), np.log(np.maximum(errors, 1e-300)), 1)
    return PowerLaw(math.exp(intercept), -float(slope))


def greedy_ranks(shapes: Shapes, budget: float, laws: Mapping[str, PowerLaw]) -> dict[str, int]:
    """From the smallest rank up, each step goes to the largest predicted gain per bit."""
    uniform = uniform_ranks(shapes, budget)
    ranks = dict.fromkeys(shapes, STEP)
    spare = total_bits(shapes, uniform) - total_bits(shapes, ranks)

    def offer(name: str) -> tuple[float, str]:
        change = laws[name](ranks[name] + STEP) - laws[name](ranks[name])
        return change / _step_bits(shapes[name]), name

    offers = sorted(offer(name) for name in shapes)
    while offers:
        _, name = heapq.heappop(offers)
        cost = _step_bits(shapes[name])
        if cost <= spare and ranks[name] < _ceiling(shapes[name], uniform[name]):
            ranks[name] += STEP
            spare -= cost
            heapq.heappush(offers, offer(name))
    return ranks


def _ceiling(shape: Shape, uniform: int) -> int:
    """min(m, n), lifted where the budget's own uniform rank comes near it."""
    return max(floor_rank(min(shape.rows, shape.columns)), floor_rank(1.25 * uniform), uniform)


def _step_bits(shape: Shape) -> int:
    return STEP * shape.edges


def _spent(shape: Shape, rank: int) -> float:
    return shape.bits(rank) / shape.weights


def _trim(
    ranks: dict[str, int], shapes: Shapes, budgets: Mapping[str, float], allowed: float
) -> None:
    while total_bits(shapes, ranks) > allowed and max(ranks.values()) > STEP:
        lowerable = (name for name in shapes if ranks[name] > STEP)
        ranks[max(lowerable, key=lambda n: _spent(shapes[n], ranks[n]) / budgets[n])] -= STEP
