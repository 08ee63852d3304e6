"""From a unit's sums to its outputs: filter, rotation, scale, bias, and the next product's input.

Nothing here sums floats across threads, so a token's result does not depend on its batch.
"""

import triton
import triton.language as tl

from shamanq_formats import filters

from .common import BLOCK, activated, begin, fixed_point_sum, read, rotated
from .layout import FILTER, OUTPUT, SIGNS, TERM, UNIT
from .prepare import form_of, prepare, slots_from

PHASES = tl.constexpr(filters.PHASES)


@triton.jit
def window_of(fields: tl.tuple, row: tl.tensor, taps: tl.tensor) -> tl.tuple:
    """Return each row's first sign and taps, the filter's length, and the signs of its circle."""
    rows, rate, length, taps_at = fields
    sign = (tl.where(row < rows, row, 0) * rate // PHASES).to(tl.int32)
    own_taps = taps + taps_at + row % PHASES * length
    return sign, own_taps, length.to(tl.int32), (rows * rate // PHASES).to(tl.int32)


@triton.jit
def _filtered(sums: tl.tensor, fields: tl.tuple, taps: tl.tensor) -> tl.tensor:
    sign, own_taps, length, circle = window_of(fields, tl.arange(0, BLOCK)[None, :], taps)
    values = tl.zeros([sums.shape[0], BLOCK], tl.float32)
    at_once: tl.constexpr = 8 if sums.shape[0] > 4 else 16  # as many loads as the registers hold
    for first in range(0, length, at_once):
        left = tl.full([1, BLOCK], length - first, tl.int32)
        for k in tl.static_range(at_once):
            tap = tl.load(own_taps + first + k, k < left, 0)
            values = tl.fma(tap, tl.load(sums + sign, cache_modifier=".cg"), values)
            sign = tl.where(sign + 1 == circle, 0, sign + 1)
    return values


@triton.jit
def _gain(norm: tl.tuple, slot: tl.tensor) -> tl.tensor:
    squares, blocks, columns, epsilon = norm
    total = tl.zeros(slot.shape, tl.float32)
    at = tl.arange(0, BLOCK)[None, :]
    for first in range(0, blocks, BLOCK):
        partial = tl.load(squares + slot * blocks + first + at, first + at < blocks, 0)
        total += fixed_point_sum(partial)
    return tl.rsqrt(total / columns + epsilon)


@triton.jit
def finish(
    unit: tl.tuple,
    slots: tl.tuple,
    sums: tl.tensor,  # [count, sums_width]
    sums_width: tl.tensor,
    layer: tl.tuple,
    norm: tl.tuple,
    output: tl.tuple,
    target: tl.tuple,
    is_dense: tl.constexpr,
    rotates_rows: tl.constexpr,
    activation: tl.constexpr,
    is_gated: tl.constexpr,
) -> None:
    """`norm`, `output` and `target` may each be ABSENT.

    In decode the whole GPU waits for this, so each load starts as soon as its address is known.
    """
    slot, is_slot, expert = slots
    terms, taps, scales, bias = layer
    first_term, term_count, outputs, y_at, up_at, block, _ = unit
    row = tl.arange(0, BLOCK)[None, :]
    is_row = row < outputs.to(tl.int32)
    own_sums = sums + slot * sums_width
    term = terms + first_term * TERM
    values = tl.zeros([slot.shape[0], BLOCK], tl.float32)
    up = values
    window = read(term + SIGNS, FILTER)
    fields = read(term + SIGNS + FILTER, OUTPUT)
    if target[0] is not None:
        form = form_of(target, block, expert, 0)
    if output[0] is not None:
        y, y_width, added = output
        own_y = y + slot * y_width + y_at + row
        kept = tl.load(own_y, is_row & is_slot & (added != 0), 0)
    if norm[0] is not None:
        gain = _gain(norm, slot)
    for left in range(term_count.to(tl.int32), 0, -1):
        sums_at, dense_at, scale_at, expert_scales, rotation, is_normed, is_up = fields
        own_window = window
        term = term + tl.where(left > 1, TERM, 0)
        window = read(term + SIGNS, FILTER)
        fields = read(term + SIGNS + FILTER, OUTPUT)
        if scales is not None:
            scale = tl.load(scales + scale_at + expert * expert_scales + row, is_row, 0)
        if is_dense:
            part = tl.load(own_sums + dense_at + row).to(tl.float32)
        elif taps is None:
            part = tl.load(own_sums + sums_at + row, is_row, 0, cache_modifier=".cg")
        else:
            part = _filtered(own_sums + sums_at, own_window, taps)
        if rotates_rows:
            part = rotated(part, outputs, rotation)
        if scales is not None:
            part *= scale.to(tl.float32)
        if norm[0] is not None:
            part *= tl.where(is_normed != 0, gain, 1)
        if is_gated:
            up += tl.where(is_up != 0, part, 0)
            part = tl.where(is_up != 0, 0, part)
        values += part
    if bias is not None:
        values += tl.load(bias + y_at + row, is_row, 0)
        if is_gated:
            up += tl.load(bias + up_at + row, is_row, 0)
    values = activated(values, activation)
    if is_gated:
        values *= up
    if output[0] is not None:
        if added != 0:  # y keeps what it has, and gains so many times the values
            values = kept + added * values
        tl.store(own_y, values, is_row & is_slot)
    if target[0] is not None:
        prepare(tl.where(is_row, values, 0), outputs, block, slots, target, form)


@triton.jit(do_not_specialize=["count", "unit_count"])
def finish_kernel(
    units: tl.tensor,
    routes: tl.tensor,
    sums: tl.tensor,
    sums_width: tl.tensor,
    count: tl.tensor,
    unit_count: tl.tensor,
    layer: tl.tuple,
    norm: tl.tuple,
    output: tl.tuple,
    target: tl.tuple,
    rotates_rows: tl.constexpr,
    activation: tl.constexpr,
    is_gated: tl.constexpr,
    tokens: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """For prefill, whose sums come from a dense product with the expanded terms."""
    index = begin(is_dependent)
    slots = slots_from(index // unit_count * tokens, count, routes, tokens)
    unit = read(units + index % unit_count * UNIT, UNIT)
    finish(
        unit, slots, sums, sums_width, layer, norm, output, target,
        True, rotates_rows, activation, is_gated,
    )  # fmt: skip
