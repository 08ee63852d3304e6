"""Ranks for layers that may be sums of several fits. One fit stops improving above 1.5 bits."""

import heapq
import math
from collections.abc import Mapping
from typing import NamedTuple

from shamanq_formats.manifest import MOST_STAGES, SCALE_BITS

from .ranks import STEP, Shape, Shapes

MOST_FOR_ONE_FIT = 1.5  # bits a weight

_STAGE_BITS = 0.75, 1.2  # a stage does best at about one bit
_SMALLEST_STAGE = 2 * STEP  # below this rank, its scales take too much
_GAIN_PER_BIT = 3.0  # each bit divides a layer's squared error by about this
_TRUST = 0.75  # in measured costs: they are noisy, and training evens them out
_LARGEST_SHIFT = 0.5  # from the mean budget, as a share of it


class Rung(NamedTuple):
    rank: int  # of all stages together
    stages: int = 1

    def bits(self, shape: Shape) -> int:
        return shape.bits(self.rank + SCALE_BITS * (self.stages - 1))


def ladder(shape: Shape, stages: int = 0) -> list[Rung]:
    """What a layer can be given, cheapest first. With `stages`, only sums of so many."""
    if stages:
        highest = max(STEP, int(shape.ideal_rank(MOST_STAGES / stages)))
        return [Rung(stages * rank, stages) for rank in range(STEP, highest + 1, STEP)]
    lowest, highest = (int(shape.ideal_rank(bits)) for bits in _STAGE_BITS)
    ranks = [r for r in range(_SMALLEST_STAGE, highest + 1, STEP) if r >= lowest]
    stacked = [
        Rung(count * rank, count)
        for count in range(2, MOST_STAGES + 1)
        for rank in ranks or [max(_SMALLEST_STAGE, highest // STEP * STEP)]
    ]
    singles = [Rung(rank) for rank in range(STEP, stacked[0].rank + 1, STEP)]
    return sorted(singles + stacked, key=lambda rung: rung.bits(shape))


def highest_within(shape: Shape, budget: float, stages: int = 0) -> Rung:
    rungs = ladder(shape, stages)
    return ([r for r in rungs if r.bits(shape) <= budget * shape.weights] or rungs[:1])[-1]


def climb(
    shapes: Shapes, targets: Mapping[str, float], allowed: float, stages: int = 0
) -> dict[str, Rung]:
    """Spend `allowed` bits. Each step goes to the layer that is furthest below its target."""
    ladders = {shape: ladder(shape, stages) for shape in set(shapes.values())}
    places = dict.fromkeys(shapes, 0)
    allowed -= sum(ladders[shape][0].bits(shape) for shape in shapes.values())

    def offer(name: str) -> list[tuple[float, str, int]]:
        shape = shapes[name]
        bits = [rung.bits(shape) for rung in ladders[shape][places[name] :][:2]]
        return [
            (sum(bits) / 2 / shape.weights - targets[name], name, b - bits[0]) for b in bits[1:]
        ]

    offers = sorted(item for name in shapes for item in offer(name))
    while offers:
        _, name, cost = heapq.heappop(offers)
        if cost <= allowed:
            allowed -= cost
            places[name] += 1
            for item in offer(name):
                heapq.heappush(offers, item)
    return {name: ladders[shape][places[name]] for name, shape in shapes.items()}


def targets_from_costs(
    shapes: Shapes, probes: Mapping[str, tuple[float, float]], budget: float
) -> dict[str, float]:
    """The bits a weight at which one more bit gains the same everywhere.

    A probe is the bits a weight of a trial fit, and what that fit cost the model.
    """
    levels = {
        name: bits + math.log(max(cost, 1e-30) / shapes[name].weights, _GAIN_PER_BIT)
        for name, (bits, cost) in probes.items()
    }
    middle, reach = sorted(levels.values())[len(levels) // 2], _LARGEST_SHIFT * budget
    return {
        name: budget + max(-reach, min(_TRUST * (level - middle), reach))
        for name, level in levels.items()
    }
