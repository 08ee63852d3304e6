"""The geometry of filtered signs: segments, their filters, and the Hadamard rotation."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .signs import TILE, padded

SEGMENT = 128  # outputs that one circular stream of signs gives
PHASES = 4  # a rate is the number of signs for this many outputs
MOST_RATE = 32
MOST_TAPS = 32
ROTATIONS = (32, 64, 128)

Floats = NDArray[np.float32]


class Segment(NamedTuple):
    first_row: int
    rows: int  # a multiple of 32, so the last segment may pass the layer's end
    rate: int
    first_sign: int  # a multiple of 32

    @property
    def signs(self) -> int:
        return self.rows * self.rate // PHASES


def segment_sizes(rows: int) -> list[int]:
    return [min(SEGMENT, padded(rows) - first) for first in range(0, rows, SEGMENT)]


def segments_of(sizes: Sequence[int], rates: Sequence[int]) -> list[Segment]:
    """Lay segments of these sizes one after the other. Each one's signs begin a new tile."""
    segments = []
    row = 0
    sign = 0
    for size, rate in zip(sizes, rates, strict=True):
        segment = Segment(first_row=row, rows=size, rate=rate, first_sign=sign)
        segments.append(segment)
        row += size
        sign += padded(segment.signs)
    return segments


def sign_rows(segments: Sequence[Segment]) -> int:
    """Return the rows of the sign matrix that holds these segments."""
    return segments[-1].first_sign + padded(segments[-1].signs)


def filter_matrix(rows: int, rate: int, taps: Floats) -> Floats:
    """Return F [rows, signs] of one segment, from its rate's taps [PHASES, length]."""
    signs = rows * rate // PHASES
    row = np.arange(rows)[:, None]
    matrix = np.zeros((rows, signs), np.float32)
    window = (row * rate // PHASES + np.arange(taps.shape[1])) % signs
    np.add.at(matrix, (row, window), taps[row[:, 0] % PHASES])
    return matrix


def rotation_blocks(size: int, rotation: int) -> list[tuple[int, int, int]]:
    """Split a multiple of 32 into runs of equal blocks, largest first: (start, end, block)."""
    runs = []
    start = 0
    while rotation >= TILE:
        end = start + (size - start) // rotation * rotation
        if end > start:
            runs.append((start, end, rotation))
        start = end
        rotation //= 2
    return runs


@cache
def hadamard(size: int) -> Floats:
    """Return Sylvester's Hadamard matrix, scaled so that it is its own inverse."""
    index = np.arange(size)
    is_negative = np.bitwise_count(index[:, None] & index) % 2
    return np.asarray(np.where(is_negative, -(size**-0.5), size**-0.5), np.float32)


def rotated(values: Floats, rotation: int) -> Floats:
    """Apply the block Hadamard rotation along the last axis, whose size is a multiple of 32."""
    parts = [
        (values[..., start:end].reshape(-1, block) @ hadamard(block)).reshape(-1, end - start)
        for start, end, block in rotation_blocks(values.shape[-1], rotation)
    ]
    return np.asarray(np.concatenate(parts, 1), np.float32).reshape(values.shape)
