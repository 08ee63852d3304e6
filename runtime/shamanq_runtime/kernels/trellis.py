"""The trellis of a code of filtered signs, as the costs that the Viterbi kernels add up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shamanq_formats.filters import PHASES, SEGMENT
from shamanq_formats.sizes import ceil_div

Integers = NDArray[np.int32]

TAP_UNIT = 4096  # taps and targets are multiples of its inverse
MOST_SIGNS = 6 * SEGMENT  # in one column of a tile

_WARM_UP_SIGNS = 48


@dataclass(frozen=True, slots=True)
class Trellis:
    """A step's window of signs is [leaving | middle | entering], with the oldest sign highest.

    For each phase, the costs are the terms of the squared error that pair an entering sign with
    an earlier one, in units of 2⁻¹⁶.
    """

    rate: int
    taps: Integers  # [PHASES, length]
    start: Integers  # [state]: the terms among the signs that are there before the first step
    across: list[Integers]  # [leaving, entering]
    within: list[Integers]  # [entering, middle]
    warm_up: int  # steps before the place where the circle is closed


@dataclass(frozen=True, slots=True)
class Tiles:
    """Independent pieces of matrices, each a few columns of one segment, as arrays or tensors.

    Column j of a tile gets the filtered signs that come closest to
    `targets[j] + feedback[j, :j] @ errors[:j]`. Their values are then taken from `errors[j]`.
    """

    shapes: Sequence[tuple[int, int, int]]  # the columns and rows that each one uses, and its rate
    targets: Any  # FP32 [tiles, columns, SEGMENT]
    feedback: Any  # FP32 [tiles, columns, columns]
    errors: Any  # FP32 [tiles, columns, SEGMENT]; they start as the weights
    signs: Any  # uint8 [tiles, columns, MOST_SIGNS]: gets 1 for +1, and 0 for -1


def trellis_of(rate: int, taps: NDArray[np.floating[Any]]) -> Trellis:
    """Tabulate the code whose taps are [PHASES, length]."""
    whole = np.rint(taps * TAP_UNIT).astype(np.int64)
    length = taps.shape[1]
    most_entering = ceil_div(rate, PHASES)
    if not (PHASES <= rate <= 6 * PHASES and 2 * most_entering + 2 <= length <= 16):
        raise ValueError(f"the encoder has no kernel for {length} taps at a rate of {rate}")
    across, within = [], []
    for phase in range(PHASES):
        firsts = np.arange(phase - 1, phase + length + 1) * rate // PHASES - phase * rate // PHASES
        entering, leaving = -firsts[0], firsts[2]
        # Each output from this step on, as a filter over this step's window.
        outputs = np.zeros((length + 1, firsts[-1] + length), np.int64)
        for later, first in enumerate(firsts[1:]):
            outputs[later, first : first + length] = whole[(phase + later) % PHASES]
        pairs = np.triu(outputs[:, :length].T @ outputs[:, :length] >> 7, 1)
        if not phase:
            start = _among(pairs[:-entering, :-entering])
        entering_signs = _signs_of(entering)
        middle = _signs_of(length - leaving - entering)
        with_entering = pairs[:, -entering:] @ entering_signs.T
        across.append((_signs_of(leaving) @ with_entering[:leaving]).astype(np.int32))
        costs = middle @ with_entering[leaving:-entering] + _among(pairs[-entering:, -entering:])
        within.append(np.ascontiguousarray(costs.T, np.int32))
    warm_up = ceil_div(_WARM_UP_SIGNS, rate) * PHASES
    return Trellis(rate, whole.astype(np.int32), start.astype(np.int32), across, within, warm_up)


def check_tiles(tiles: Tiles, codes: Mapping[int, Trellis]) -> None:
    """Check every size, since the kernels trust them."""
    count = len(tiles.shapes)
    width = tiles.targets.shape[1]
    parts = tiles.targets, tiles.feedback, tiles.errors, tiles.signs
    shapes = [(*part.shape, part.itemsize) for part in parts]
    wanted = (SEGMENT, 4), (width, 4), (SEGMENT, 4), (MOST_SIGNS, 1)
    if shapes != [(count, width, *rest) for rest in wanted] or not all(
        columns <= width and rows in range(PHASES, SEGMENT + 1, PHASES) and rate in codes
        for columns, rows, rate in tiles.shapes
    ):
        raise ValueError("the tiles do not have the sizes that the encoder takes")


def _among(pairs: NDArray[np.int64]) -> NDArray[np.int64]:
    signs = _signs_of(len(pairs))
    return np.asarray(((signs @ pairs) * signs).sum(1))


@cache
def _signs_of(count: int) -> NDArray[np.int64]:
    """[2^count, count] of ±1: the bits of each number, highest first"""
    return (np.arange(1 << count)[:, None] >> np.arange(count)[::-1] & 1) * 2 - 1
