"""One allocator for layers and tables: each further bit goes where it saves the most KL.

A bit divides a squared error by about four, so the bits that a matrix deserves are, up to one
constant for the whole model, half the binary logarithm of its cost for each weight: its level.
"""

import heapq
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from shamanq_formats.filters import PHASES, segment_sizes
from shamanq_formats.signs import padded

from .codes import RATES
from .ranks import STEP, Shape

Form = Literal["auto", "factors", "filtered"]

MOST_FOR_FACTORS = 1.6  # bits a weight; above this, filtered signs have the smaller error
LOWEST_LAYER_RATE = 6

_FIRST_RATE_ABOVE_FACTORS = 7
_TRUST = 0.75  # in measured costs: they are noisy, and are only the first term of the KL


@dataclass(frozen=True, slots=True)
class Demand:
    shape: Shape
    levels: Sequence[float]  # of each segment
    form: Form
    lowest_rate: int = LOWEST_LAYER_RATE


@dataclass(slots=True)
class Share:
    """A rank, or else a rate for each segment."""

    rank: int = 0
    rates: list[int] = field(default_factory=list)


def levels_of(shape: Shape, costs: Sequence[float]) -> list[float]:
    """`costs` are the KL of each segment under a code whose error is 1."""
    weights = np.array(segment_sizes(shape.rows)) * shape.columns * shape.copies
    return [float(level) for level in _TRUST / 2 * np.log2(np.maximum(costs, 1e-30) / weights)]


def spent_bits(shape: Shape, share: Share) -> int:
    """Count the signs alone: both forms have the same scales."""
    if not share.rates:
        return share.rank * shape.edges
    pairs = zip(segment_sizes(shape.rows), share.rates, strict=True)
    return sum(_segment_bits(shape, rows, rate) for rows, rate in pairs)


def smallest_share(demand: Demand) -> Share:
    if demand.form == "filtered":
        return Share(rates=[demand.lowest_rate] * len(demand.levels))
    return Share(STEP)


def allocate(demands: Mapping[str, Demand], allowed: float) -> dict[str, Share]:
    """Spend at most `allowed` bits on signs, unless the smallest shares take more."""
    shares = {name: smallest_share(demand) for name, demand in demands.items()}
    allowed -= sum(spent_bits(demands[name].shape, share) for name, share in shares.items())
    sizes = {name: segment_sizes(demand.shape.rows) for name, demand in demands.items()}
    # How far the step would go beyond the level; the matrix; and the segment, or -1 for its rank.
    offers: list[tuple[float, str, int]] = []

    def offer(name: str, segments: Sequence[int]) -> None:
        demand, share = demands[name], shares[name]
        if not share.rates:
            bits = (share.rank + STEP / 2) * demand.shape.edges / demand.shape.weights
            heapq.heappush(offers, (bits - float(np.mean(demand.levels)), name, -1))
        for segment in segments if share.rates else ():
            if share.rates[segment] < RATES[-1]:
                bits = (share.rates[segment] + 0.5) / PHASES
                heapq.heappush(offers, (bits - demand.levels[segment], name, segment))

    for name in demands:
        offer(name, range(len(sizes[name])))
    while offers:
        _, name, segment = heapq.heappop(offers)
        shape, share = demands[name].shape, shares[name]
        if segment < 0:
            larger = _after_rank(demands[name], share.rank)
            cost = spent_bits(shape, larger) - spent_bits(shape, share)
            if cost <= allowed:
                allowed, shares[name] = allowed - cost, larger
                offer(name, range(len(larger.rates)))
            continue
        rows, rate = sizes[name][segment], share.rates[segment]
        cost = _segment_bits(shape, rows, rate + 1) - _segment_bits(shape, rows, rate)
        if cost <= allowed:
            allowed -= cost
            share.rates[segment] += 1
            offer(name, [segment])
    return shares


def _after_rank(demand: Demand, rank: int) -> Share:
    bits = (rank + STEP) * demand.shape.edges / demand.shape.weights
    if demand.form == "factors" or bits <= MOST_FOR_FACTORS:
        return Share(rank + STEP)
    return Share(rates=[_FIRST_RATE_ABOVE_FACTORS] * len(demand.levels))


def _segment_bits(shape: Shape, rows: int, rate: int) -> int:
    return shape.copies * padded(rows * rate // PHASES) * shape.columns
