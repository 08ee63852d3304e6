"""Sign matrices times up to eight prepared inputs, which share one read of the signs.

A program takes a few tiles of one term. Every tensor in its loop has one element a thread, so
Triton has no layout to convert: a thread owns four rows and every so many blocks of the columns.
The last of a unit's programs to end also finishes the unit, so a layer needs no second launch.
"""

import triton
import triton.language as tl

from .common import BLOCK, begin, read
from .finish import finish
from .layout import PROGRAM, SIGNS, UNIT
from .prepare import slots_from
from .sign_dot import add_set_bits, square

THREADS = tl.constexpr(128)
QUADS = tl.constexpr(BLOCK.value // 32)  # of column bytes, in a block


@triton.jit
def _add_half_quad(
    sums: tl.tuple, words: tl.tensor, octets: tl.tuple, half: tl.tensor, use_assembly: tl.constexpr
) -> tl.tuple:
    even, odd, more = tl.load(words + 16 * half), tl.load(words + 16 * half + 8), ()
    for token in tl.static_range(len(octets)):
        pairs = ()
        for index in tl.static_range(4):
            four = tl.load(octets[token] + 4 * half + index)
            pairs += (four.to(tl.int32), (four >> 32).to(tl.int32))  # type: ignore[assignment]
        more += (add_set_bits(sums[token], even, odd, pairs, use_assembly),)  # type: ignore[assignment]
    return more


@triton.jit
def _set_bits(
    words: tl.tensor, octets: tl.tuple, quads: tl.constexpr, use_assembly: tl.constexpr
) -> tl.tuple:
    """For each token and each of a thread's four rows, sum the inputs whose bit is set."""
    zero, sums = tl.zeros([THREADS], tl.int32), ()
    for _ in tl.static_range(len(octets)):
        sums += ((zero, zero, zero, zero),)  # type: ignore[assignment]
    if len(octets) <= 2:
        for half in tl.static_range(2 * quads):
            sums = _add_half_quad(sums, words, octets, half, use_assembly)
    else:  # unrolled, the loads of so many tokens would not fit the registers
        for half in range(2 * quads):
            sums = _add_half_quad(sums, words, octets, half, use_assembly)
    return sums


@triton.jit
def _add_products(
    totals: tl.tuple,
    words: tl.tensor,
    source: tl.tuple,
    firsts: tl.tuple,  # each token's first block
    first_quad: tl.tensor,
    end: tl.tensor,
    slices: tl.constexpr,
    quads: tl.constexpr,
    use_assembly: tl.constexpr,
) -> tl.tuple:
    """Add a range of the columns, of which each slice of the threads takes `quads` in a turn."""
    octets, steps = source[0].to(tl.pointer_type(tl.int64)), source[1]
    own_slice = tl.arange(0, THREADS) // (THREADS // slices)
    for base in tl.range(first_quad, end, slices * quads, loop_unroll_factor=1):
        quad = base + own_slice * quads
        has_step = quad < end  # a slice past the end repeats the last quad, at a step of zero
        has_offset = has_step & (quad % QUADS == 0)
        quad, given = tl.minimum(quad, end - quads), ()
        for token in tl.static_range(len(firsts)):
            given += (octets + firsts[token] * (BLOCK // 4) + quad * 8,)  # type: ignore[assignment]
        sums, more = _set_bits(words + quad * 32, given, quads, use_assembly), ()
        for token in tl.static_range(len(firsts)):
            at = steps + 2 * firsts[token] + quad // QUADS * 2
            step, offset, rows = tl.load(at, has_step, 0), tl.load(at + 1, has_offset, 0), ()
            for row in tl.static_range(4):
                product = tl.fma(sums[token][row].to(tl.float32), step, offset)
                rows += (totals[token][row] + product,)  # type: ignore[assignment]
            more += (rows,)  # type: ignore[assignment]
        totals = more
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
    tokens: tl.constexpr,
    tiles: tl.constexpr,
    use_assembly: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    fields = read(programs + begin(is_dependent) * (SIGNS + PROGRAM), SIGNS + PROGRAM)
    signs_at, tile_bytes, expert_bytes, quad_count, tile_count, block, sums_at, unit = fields
    first_slot, lane = tl.program_id(1).to(tl.int64), tl.arange(0, THREADS)
    if routes is not None:
        signs_at += tl.load(routes + first_slot) * expert_bytes
    tile = tl.minimum(lane // 8 % tiles, tile_count.to(tl.int32) - 1)
    words = (signs + signs_at + tile * tile_bytes).to(tl.pointer_type(tl.int32)) + lane % 8
    slices: tl.constexpr = THREADS // (8 * tiles)
    zero, firsts, totals = tl.zeros([THREADS], tl.float32), (), ()
    for token in tl.static_range(tokens):
        firsts += (tl.minimum(first_slot + token, count - 1) * source[2] + block,)  # type: ignore[assignment]
        totals += ((zero, zero, zero, zero),)  # type: ignore[assignment]
    # Slices take whole blocks while all have one, and then single quads, so that few are idle.
    end = quad_count.to(tl.int32)
    whole = end // (slices * QUADS) * (slices * QUADS)
    totals = _add_products(totals, words, source, firsts, 0, whole, slices, QUADS, use_assembly)
    totals = _add_products(totals, words, source, firsts, whole, end, slices, 1, use_assembly)

    row = tl.arange(0, 32 * tiles)
    for token in tl.static_range(tokens):
        by_row = square(totals[token][0], totals[token][1], totals[token][2], totals[token][3])
        tl.store(
            sums + (first_slot + token) * sums_width + sums_at + row,
            tl.sum(tl.reshape(by_row, [slices, 32 * tiles]), 0),
            row < tl.where(first_slot + token < count, 32 * tile_count.to(tl.int32), 0),
        )

    # The barrier and the atomic addition order every thread's stores before the finisher's loads.
    tl.debug_barrier()
    own_unit, arrived = units + unit * UNIT, arrivals + first_slot * unit_count + unit
    if tl.atomic_add(arrived, 1, sem="acq_rel", scope="gpu") + 1 == tl.load(own_unit + UNIT - 1):
        tl.store(arrived, 0)
        slots = slots_from(first_slot, count, routes, tokens)
        finish(
            own_unit, slots, sums, sums_width, layer, norm, output, target,
            False, rotates_rows, activation, is_gated,
        )  # fmt: skip
