"""What filtered signs add around the sign product. Each program takes 128 values of one token."""

from typing import NamedTuple

import triton
import triton.language as tl

from shamanq_formats import filters

from .members import write

SEGMENT = tl.constexpr(filters.SEGMENT)
_PHASES = tl.constexpr(filters.PHASES)


class SegmentRow(NamedTuple):
    """One row of the table of segments that a launch is given. Offsets count elements."""

    sums_at: int
    rows: int  # with its padding
    outputs: int
    rate: int
    taps_at: int  # of its rate
    length: int
    rotation: int
    scale_at: int
    expert_scales: int  # from one expert's to the next one's
    y_at: int  # also of the bias


_FIELDS = tl.constexpr(len(SegmentRow._fields))


@triton.jit
def _rotated(values: tl.tensor, size: tl.tensor, rotation: tl.tensor) -> tl.tensor:
    """Rotate the first `size` of SEGMENT values; the others must be finite."""
    i, j = tl.arange(0, SEGMENT)[:, None], tl.arange(0, SEGMENT)[None, :]
    block = tl.where(i < size // 64 * 64, 64, 32)
    block = tl.minimum(tl.where(size >= SEGMENT, SEGMENT, block), rotation)
    common = i & j & (block - 1)
    common ^= common >> 4
    common ^= common >> 2
    signs = tl.where((i ^ j) < block, 1.0 - 2.0 * ((common ^ common >> 1) & 1), 0.0)
    return tl.sum(signs * tl.rsqrt(block.to(tl.float32)) * values[None, :], 1)


@triton.jit(do_not_specialize=["x_width", "fan"])
def rotate_kernel(
    x: tl.tensor,  # [count / fan, x_width]
    y: tl.tensor,  # [count, inputs, padded columns]
    scales: tl.tensor,  # [inputs, experts, columns]
    rotations: tl.tensor,  # [inputs]
    routes: tl.tensor,  # [count]: each row's expert, or None
    x_width: tl.tensor,
    columns: tl.tensor,
    experts: tl.tensor,
    fan: tl.tensor,
) -> None:
    slot, first, index = tl.program_id(0).to(tl.int64), tl.program_id(1) * SEGMENT, tl.program_id(2)
    column, width, own = first + tl.arange(0, SEGMENT), tl.cdiv(columns, 32) * 32, index * experts
    if routes is not None:
        own += tl.load(routes + slot)
    values = tl.load(x + slot // fan * x_width + column, column < columns, 0).to(tl.float32)
    values *= tl.load(scales + own * columns + column, column < columns, 0).to(tl.float32)
    values = _rotated(values, width - first, tl.load(rotations + index))
    tl.store(y + (slot * tl.num_programs(2) + index) * width + column, values, column < width)


@triton.jit(do_not_specialize=["partials", "sums_width", "y_width"])
def filter_kernel(
    sums: tl.tensor,  # [partials, count, sums_width], which stand for their sum over the partials
    y: tl.tensor,  # [count, y_width]
    segments: tl.tensor,
    taps: tl.tensor,
    scales: tl.tensor,
    bias: tl.tensor,
    routes: tl.tensor,
    added: tl.tensor,
    partials: tl.tensor,
    sums_width: tl.tensor,
    y_width: tl.tensor,
) -> None:
    slot, at, row = (
        tl.program_id(0).to(tl.int64),
        segments + tl.program_id(1) * _FIELDS,
        tl.arange(0, SEGMENT),
    )
    rows, rate, length, rotation = (
        tl.load(at + 1),
        tl.load(at + 3),
        tl.load(at + 5),
        tl.load(at + 6),
    )
    values = tl.zeros([SEGMENT], tl.float32)
    for k in range(length):
        tap = tl.load(taps + tl.load(at + 4) + row % _PHASES * length + k)
        own = sums + tl.load(at) + (row * rate // _PHASES + k) % (rows * rate // _PHASES)
        for partial in range(partials):
            values += tap * tl.load(own + (partial * tl.num_programs(0) + slot) * sums_width)
    if rotation != 0:
        values = _rotated(values, rows, rotation)
    scale_at, is_row = tl.load(at + 7), row < tl.load(at + 2)
    if routes is not None:
        scale_at += tl.load(routes + slot) * tl.load(at + 8)
    values *= tl.load(scales + scale_at + row, is_row, 0).to(tl.float32)
    write(values, y + slot * y_width, bias, tl.load(at + 9) + row, is_row, is_row, added)


@triton.jit(do_not_specialize_on_alignment=["ids"])
def filtered_lookup_kernel(
    ids: tl.tensor,
    y: tl.tensor,  # [tokens, columns]
    signs: tl.tensor,
    segments: tl.tensor,
    taps: tl.tensor,
    places: tl.tensor,  # for each id, its row among those that are stored
    s1: tl.tensor,
    s2: tl.tensor,
    rotations: tl.tensor,
    mean: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
) -> None:
    token, first = tl.program_id(0).to(tl.int64), tl.program_id(1) * SEGMENT
    place = tl.load(places + tl.minimum(tl.maximum(tl.load(ids + token), 0), rows - 1))
    at, row, width = (
        segments + place // SEGMENT * _FIELDS,
        place % SEGMENT,
        tl.cdiv(columns, 32) * 32,
    )
    rate, length, column = tl.load(at + 3), tl.load(at + 5), first + tl.arange(0, SEGMENT)
    values = tl.zeros([SEGMENT], tl.float32)
    for k in range(length):
        sign = tl.load(at) + (row * rate // _PHASES + k) % (tl.load(at + 1) * rate // _PHASES)
        own = signs + (sign // 32).to(tl.int64) * width * 4 + sign % 32 + column // 8 * 32
        bits = tl.load(own, column < width, 0).to(tl.int32) >> column % 8 & 1
        values += tl.load(taps + tl.load(at + 4) + row % _PHASES * length + k) * (2 * bits - 1)
    values, is_column = _rotated(values, width - first, tl.load(rotations)), column < columns
    values *= tl.load(s1 + place).to(tl.float32) * tl.load(s2 + column, is_column, 0).to(tl.float32)
    tl.store(y + token * columns + column, values + tl.load(mean + column, is_column, 0), is_column)
