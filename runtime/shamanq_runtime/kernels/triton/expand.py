"""Turn signs into dense values: whole terms for prefill, and single rows for the embedding."""

import triton
import triton.language as tl

from .common import BLOCK, begin, read, rotated
from .finish import window_of
from .layout import FILTER, OUTPUT, SIGNS, TERM, UNIT
from .sign_dot import square

ROWS = tl.constexpr(32)  # for each program


@triton.jit(do_not_specialize=["first_term", "first_expert", "expert_terms", "blocks"])
def expand_kernel(
    y: tl.tensor,  # [experts, terms · BLOCK, blocks · BLOCK]
    signs: tl.tensor,
    terms: tl.tensor,
    taps: tl.tensor,
    first_term: tl.tensor,
    first_expert: tl.tensor,
    expert_terms: tl.tensor,  # from one expert's terms to the next's, or 0 if they share them
    blocks: tl.tensor,
    is_dependent: tl.constexpr,
) -> None:
    """Write F · S. Rotations and scales are cheaper on the activations."""
    y_row = begin(is_dependent) * ROWS + tl.arange(0, ROWS)[:, None]
    block = tl.program_id(1)
    expert = tl.program_id(2).to(tl.int64)
    term = terms + (first_term + tl.program_id(0).to(tl.int64) // (BLOCK // ROWS)) * TERM
    term += (first_expert + expert) * expert_terms * TERM
    signs_at, tile_bytes, expert_bytes, quads = read(term, SIGNS)
    row = (y_row % BLOCK).to(tl.int32)
    sign, own_taps, length, circle = window_of(read(term + SIGNS, FILTER), row, taps)
    byte = block * (BLOCK // 8) + tl.arange(0, BLOCK // 8)[None, :]
    column_bytes = signs + signs_at + (first_expert + expert) * expert_bytes + byte * 32
    zero = tl.zeros([ROWS, BLOCK // 8], tl.float32)
    all_taps = tl.zeros([ROWS, 1], tl.float32)
    sums = zero, zero, zero, zero, zero, zero, zero, zero  # of the taps whose bit is set
    for k in range(length):
        at = column_bytes + (sign // 32 * tile_bytes + sign % 32)
        bits = tl.load(at, byte < 4 * quads, 0).to(tl.int32)
        tap = tl.load(own_taps + k)
        more = ()
        for bit in tl.static_range(8):
            more += (tl.where(bits & (1 << bit) != 0, sums[bit] + tap, sums[bit]),)  # type: ignore[assignment]
        sums, all_taps = more, all_taps + tap  # type: ignore[assignment]
        sign = tl.where(sign + 1 == circle, 0, sign + 1)
    even = square(sums[0], sums[2], sums[4], sums[6])
    values = tl.reshape(tl.join(even, square(sums[1], sums[3], sums[5], sums[7])), [ROWS, BLOCK])
    y_row += expert * tl.num_programs(0) * ROWS
    at = (y_row * blocks + block) * BLOCK + tl.arange(0, BLOCK)[None, :]
    tl.store(y + at, 2 * values - all_taps)


@triton.jit(do_not_specialize_on_alignment=["ids"])
def lookup_kernel(
    ids: tl.tensor,
    y: tl.tensor,  # [tokens, columns]
    places: tl.tensor,  # for each id: BLOCK times its unit, plus its row there
    signs: tl.tensor,
    units: tl.tensor,
    terms: tl.tensor,
    taps: tl.tensor,
    row_scale: tl.tensor,
    column_scale: tl.tensor,
    mean: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    rotation: tl.tensor,
    is_dependent: tl.constexpr,
) -> None:
    token = begin(is_dependent)
    first = tl.program_id(1) * BLOCK
    place = tl.load(places + tl.minimum(tl.maximum(tl.load(ids + token), 0), rows - 1))
    place = place.to(tl.int64)
    first_term, term_count = read(units + place // BLOCK * UNIT, 2)
    row = place % BLOCK
    column = first + tl.arange(0, BLOCK)[None, :]
    values = tl.zeros([1, BLOCK], tl.float32)
    for index in range(term_count):
        term = terms + (first_term + index) * TERM
        signs_at, tile_bytes, _, quads = read(term, SIGNS)
        sign, own_taps, length, circle = window_of(read(term + SIGNS, FILTER), row, taps)
        scale = tl.load(row_scale + read(term + SIGNS + FILTER, OUTPUT)[2] + row).to(tl.float32)
        for k in range(length):
            at = signs + signs_at + sign // 32 * tile_bytes + sign % 32 + column // 8 * 32
            bits = tl.load(at, column < 32 * quads, 0).to(tl.int32) >> column % 8 & 1
            values += scale * tl.load(own_taps + k) * (2 * bits - 1)
            sign = tl.where(sign + 1 == circle, 0, sign + 1)
    values = rotated(values, columns - first, tl.full([], rotation, tl.int32))
    is_column = column < columns
    values = values * tl.load(column_scale + column, is_column) + tl.load(mean + column, is_column)
    tl.store(y + token * columns + column, values, is_column)
