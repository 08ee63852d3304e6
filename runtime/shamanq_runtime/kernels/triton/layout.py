"""The int64 tables that tell a launch where its matrices lie. Offsets count elements.

A *unit* is up to 128 outputs. It is the sum of *terms*: one segment of filtered signs, or 128 rows
of each stage of a factor, or of each plane of a grid. A plain term has a filter of one tap.
"""

from typing import NamedTuple

import triton.language as tl


class Signs(NamedTuple):
    at: int
    tile_bytes: int  # from one tile to the next
    expert_bytes: int
    quads: int  # of column bytes


class Filter(NamedTuple):
    rows: int  # with their padding
    rate: int
    length: int
    taps_at: int


class Output(NamedTuple):
    sums_at: int  # among the rows of signs, as decode leaves them
    dense_at: int  # among the filtered rows, as prefill leaves them
    scale_at: int
    expert_scales: int
    rotation: int
    is_normed: int  # it read the input itself, and so still lacks the norm's gain
    is_up: int  # it multiplies the unit's activated gate


class Unit(NamedTuple):
    first_term: int
    terms: int
    outputs: int
    y_at: int  # also of the bias
    up_at: int  # of the bias of a gated unit's second half
    block: int  # of the next product's input
    programs: int  # of the decode kernel


class Program(NamedTuple):
    """What one program of the decode kernel takes, after its `Signs`."""

    tiles: int
    block: int  # the first of its input
    sums_at: int
    unit: int


# A term's row is its Signs, its Filter and its Output.
SIGNS, FILTER, OUTPUT, UNIT, PROGRAM = (
    tl.constexpr(len(part._fields)) for part in (Signs, Filter, Output, Unit, Program)
)
TERM = tl.constexpr(SIGNS.value + FILTER.value + OUTPUT.value)
