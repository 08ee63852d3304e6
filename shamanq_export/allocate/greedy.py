"""The allocator by measured cost: each further bit goes where it saves the most KL.

One more bit divides a squared error by about four. So the bits that a matrix deserves are half the
binary logarithm of its cost for each weight, plus a constant that is the same for the whole model.
That logarithm is the matrix's *level*. The allocator always upgrades whatever lies furthest below
its level.
"""

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from shamanq_formats.filters import PHASES, segment_sizes
from shamanq_formats.signs import padded

from ..config.settings import Form
from ..model.shape import Shape
from ..trellis.codes import RATES
from .ranks import RANK_STEP

MOST_BITS_FOR_FACTORS = 1.6  # for each weight; above this, filtered signs have the smaller error
LOWEST_LAYER_RATE = 6  # a rate counts the signs for four weights, so this is 1.5 bits

_FIRST_RATE_ABOVE_FACTORS = 7
# Measured costs count only to this power: they are noisy, and are only the first term of the KL.
_COST_EXPONENT = 0.75
_WHOLE_MATRIX = -1  # in place of a segment, for an upgrade of the rank


@dataclass(frozen=True, slots=True)
class Candidate:
    """A matrix that competes for bits."""

    shape: Shape
    levels: Sequence[float]  # one for each segment of rows; in a stack, perhaps of each expert
    form: Form
    lowest_rate: int = LOWEST_LAYER_RATE


@dataclass(slots=True)
class Allocation:
    """What a matrix gets: a rank if it is factors, or else a rate for each segment."""

    rank: int = 0
    rates: list[int] = field(default_factory=list)


class _Upgrade(NamedTuple):
    """The next step up for one segment or one rank. Tuples sort by their first field."""

    bits_above_level: float
    name: str
    segment: int


class _Segment(NamedTuple):
    rows: int
    columns: int  # of all the experts that share its rate

    def bits_at(self, rate: int) -> int:
        return padded(self.rows * rate // PHASES) * self.columns


def levels_of(shape: Shape, costs: Sequence[float]) -> list[float]:
    """Return each segment's level, from the KL that it would cause under a code of error 1."""
    weights = np.array(_segments(shape, len(costs))).prod(axis=1)
    levels = _COST_EXPONENT / 2 * np.log2(np.maximum(costs, 1e-30) / weights)
    return [float(level) for level in levels]


def spent_bits(shape: Shape, allocation: Allocation) -> int:
    """Count the bits of the signs. The scales are left out, since both forms have the same."""
    if not allocation.rates:
        return allocation.rank * shape.edges
    segments = zip(_segments(shape, len(allocation.rates)), allocation.rates, strict=True)
    return sum(segment.bits_at(rate) for segment, rate in segments)


def allocate(candidates: Mapping[str, Candidate], budget: float) -> dict[str, Allocation]:
    """Spend at most `budget` bits on signs, unless even the smallest allocations take more."""
    allocations = {name: _smallest(candidate) for name, candidate in candidates.items()}
    budget -= sum(spent_bits(candidates[name].shape, allocations[name]) for name in candidates)
    segments = {name: _segments(one.shape, len(one.levels)) for name, one in candidates.items()}
    queue: list[_Upgrade] = []

    def offer_segment(name: str, segment: int) -> None:
        rate = allocations[name].rates[segment]
        if rate < RATES[-1]:
            bits = (rate + 0.5) / PHASES
            heapq.heappush(queue, _Upgrade(bits - candidates[name].levels[segment], name, segment))

    def offer_matrix(name: str) -> None:
        candidate = candidates[name]
        allocation = allocations[name]
        for segment in range(len(allocation.rates)):
            offer_segment(name, segment)
        if not allocation.rates:
            shape = candidate.shape
            bits = (allocation.rank + RANK_STEP / 2) * shape.edges / shape.weights
            level = float(np.mean(candidate.levels))
            heapq.heappush(queue, _Upgrade(bits - level, name, _WHOLE_MATRIX))

    for name in candidates:
        offer_matrix(name)
    while queue:
        _, name, segment = heapq.heappop(queue)
        shape = candidates[name].shape
        allocation = allocations[name]
        if segment == _WHOLE_MATRIX:
            larger = _next_after_rank(candidates[name], allocation.rank)
            price = spent_bits(shape, larger) - spent_bits(shape, allocation)
            if price <= budget:
                budget -= price
                allocations[name] = larger
                offer_matrix(name)
        else:
            bits_at = segments[name][segment].bits_at
            rate = allocation.rates[segment]
            price = bits_at(rate + 1) - bits_at(rate)
            if price <= budget:
                budget -= price
                allocation.rates[segment] += 1
                offer_segment(name, segment)
    return allocations


def _smallest(candidate: Candidate) -> Allocation:
    if candidate.form == "filtered":
        return Allocation(rates=[candidate.lowest_rate] * len(candidate.levels))
    return Allocation(rank=RANK_STEP)


def _next_after_rank(candidate: Candidate, rank: int) -> Allocation:
    """Return the next larger rank, or filtered signs once those are the better form."""
    bits = (rank + RANK_STEP) * candidate.shape.edges / candidate.shape.weights
    if candidate.form == "factors" or bits <= MOST_BITS_FOR_FACTORS:
        return Allocation(rank=rank + RANK_STEP)
    return Allocation(rates=[_FIRST_RATE_ABOVE_FACTORS] * len(candidate.levels))


def _segments(shape: Shape, count: int) -> list[_Segment]:
    """Return the `count` segments of a matrix, which a stack's experts share if they are few."""
    sizes = segment_sizes(shape.rows)
    lists_of_rates = count // len(sizes)
    columns = shape.columns * shape.copies // lists_of_rates
    return [_Segment(rows, columns) for rows in sizes] * lists_of_rates
