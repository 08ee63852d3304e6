"""Sign matrices times up to eight prepared inputs, which share one read of the signs.

A program takes a few tiles of one term, and its warps divide each tile's blocks between them.
Every tensor in the loop has one element a thread, so Triton has no layout to convert.
The last of a unit's programs to end also finishes the unit, so a layer needs no second launch.
"""

import triton
import triton.language as tl

from .common import BLOCK, begin, read
from .finish import finish
from .layout import PROGRAM, SIGNS, UNIT
from .prepare import slots_from
from .sign_dot import TOKENS, corners, square, sum_set_bits

THREADS = tl.constexpr(128)
WARPS = tl.constexpr(4)
QUADS = tl.constexpr(BLOCK.value // 32)  # of column bytes, in a block
TURN = tl.constexpr(4)  # blocks whose loads a warp has under way together


@triton.jit
def _inputs_at(pointer: tl.tensor) -> tl.tuple:
    """Four words in one load."""
    four = tl.load(pointer[:, None] + tl.arange(0, 4)[None, :])
    return corners(tl.reshape(four, [THREADS, 2, 2]))


@triton.jit
def _add_block(
    totals: tl.tuple,
    signs: tl.tuple,
    sources: tl.tuple,  # for every four tokens, a thread's inputs and its steps
    block: tl.tensor,
    exists: tl.tensor,
    method: tl.constexpr,
) -> tl.tuple:
    more = ()
    for group in tl.static_range(len(sources)):
        inputs = sources[group][0] + block * (BLOCK // 2)
        sums = sum_set_bits(signs, _inputs_at(inputs) + _inputs_at(inputs + 32), method)
        both = tl.load(sources[group][1] + block, exists, 0)
        rows = ()
        step = both.to(tl.int32).to(tl.float32, bitcast=True)
        offset = (both >> 32).to(tl.int32).to(tl.float32, bitcast=True)
        for row in tl.static_range(4):
            rows += (totals[group][row] + tl.fma(sums[row].to(tl.float32), step, offset),)  # type: ignore[assignment]
        more += (rows,)  # type: ignore[assignment]
    return more


@triton.jit
def _add_products(
    totals: tl.tuple,
    words: tl.tensor,
    sources: tl.tuple,
    quads: tl.tensor,
    slices: tl.constexpr,
    method: tl.constexpr,
) -> tl.tuple:
    """Each slice of the warps takes TURN blocks at a time while there are enough, and then one."""
    own_slice = tl.arange(0, THREADS) // (THREADS // slices)
    whole = quads // (slices * TURN * QUADS) * (slices * TURN)
    end = tl.cdiv(quads, QUADS)
    for base in tl.range(0, whole, slices * TURN, loop_unroll_factor=1):
        first = (base + own_slice * TURN).to(tl.int64)
        for index in tl.static_range(TURN):
            at = words + (first + index) * BLOCK
            signs = tl.load(at), tl.load(at + 32), tl.load(at + 64), tl.load(at + 96)
            totals = _add_block(totals, signs, sources, first + index, True, method)
    for base in tl.range(whole, end, slices, loop_unroll_factor=1):
        # A slice past the end repeats the last block, at a step of zero.
        block = tl.minimum(base + own_slice, end - 1)
        some = ()
        for quad in tl.static_range(QUADS):
            some += (tl.load(words + block * BLOCK + 32 * quad, block * QUADS + quad < quads, 0),)  # type: ignore[assignment]
        totals = _add_block(totals, some, sources, block, base + own_slice < end, method)
    return totals


@triton.jit(do_not_specialize=["count", "unit_count"])
def decode_kernel(
    programs: tl.tensor,
    signs: tl.tensor,
    source: tl.tuple,  # the prepared values, their steps, and the blocks of one token
    arrivals: tl.tensor,  # int32 [programs along axis 1, unit_count], which start and end as zeros
    units: tl.tensor,
    routes: tl.tensor,  # [count]: each row's expert, or None. With them, a program takes one row
    sums: tl.tensor,  # scratch, [count, sums_width]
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
    by_expert: tl.constexpr,  # each expert has its own programs and units
    tokens: tl.constexpr,
    tiles: tl.constexpr,
    method: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    program = begin(is_dependent)
    first_slot = tl.program_id(1).to(tl.int64)
    if by_expert:
        expert = tl.load(routes + first_slot).to(tl.int64)
        program += expert * tl.num_programs(0)
        units += expert * unit_count * UNIT
    fields = read(programs + program * (SIGNS + PROGRAM), SIGNS + PROGRAM)
    signs_at, tile_bytes, expert_bytes, quad_count, tile_count, block, sums_at, unit = fields
    if by_expert:  # noqa: SIM102 - only this condition is known when the kernel is compiled
        if tile_count == 0:
            return
    lane = tl.arange(0, THREADS)
    if routes is not None:
        signs_at += tl.load(routes + first_slot) * expert_bytes
    tile = tl.minimum(lane // 32 % tiles, tile_count.to(tl.int32) - 1)
    words = (signs + signs_at + tile * tile_bytes).to(tl.pointer_type(tl.int32))
    words += lane % 4 * 8 + lane // 4 % 8
    inputs = source[0].to(tl.pointer_type(tl.int32))
    steps = source[1].to(tl.pointer_type(tl.int64))
    zero = tl.zeros([THREADS], tl.float32)
    sources = ()
    totals = ()
    for first in tl.static_range(0, tokens, TOKENS):
        last = tl.minimum(count, first_slot + tokens) - 1
        giver = tl.minimum(first_slot + first + lane // 8 % 4, last) * source[2] + block
        taker = tl.minimum(first_slot + first + lane % 4, last) * source[2] + block
        sources += ((inputs + giver * (BLOCK // 2) + lane % 8 * 4, steps + taker),)  # type: ignore[assignment]
        totals += ((zero, zero, zero, zero),)  # type: ignore[assignment]
    slices: tl.constexpr = WARPS // tiles
    totals = _add_products(totals, words, sources, quad_count.to(tl.int32), slices, method)

    own_unit = read(units + unit * UNIT, UNIT)
    at = tl.arange(0, 128 * tiles)
    for group in tl.static_range(len(totals)):
        by_row = square(totals[group][0], totals[group][1], totals[group][2], totals[group][3])
        token, row = group * TOKENS + at // 4 % 4, at // 16 * 4 + at % 4
        tl.store(
            sums + (first_slot + token) * sums_width + sums_at + row,
            tl.sum(tl.reshape(by_row, [slices, 128 * tiles]), 0),
            (token < tokens) & (first_slot + token < count) & (row < 32 * tile_count.to(tl.int32)),
        )

    # The barrier and the atomic addition order every thread's stores before the finisher's loads.
    tl.debug_barrier()
    arrived = arrivals + first_slot * unit_count + unit
    if tl.atomic_add(arrived, 1, sem="acq_rel", scope="gpu") + 1 == own_unit[UNIT - 1]:
        tl.store(arrived, 0)
        slots = slots_from(first_slot, count, routes, tokens)
        finish(
            own_unit, slots, sums, sums_width, layer, norm, output, target,
            False, rotates_rows, activation, is_gated,
        )  # fmt: skip
