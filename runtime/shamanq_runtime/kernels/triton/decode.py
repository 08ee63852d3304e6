"""Sign matrices times one vector.

Every tensor in the main loop has one element a thread, so Triton has no layout to convert. A
thread owns four rows and a slice of the columns; slices meet only once, after the loop.
"""

import triton
import triton.language as tl

from .members import finish, read_member
from .sign_dot import add_set_bits, square

THREADS = tl.constexpr(128)
OVERRUN = 32 * THREADS.value // 8  # columns of scratch that idle slices read past the end
_SWEEP = tl.constexpr(512)  # columns that the program converts at once


@triton.jit
def _inputs(
    x: tl.tensor,
    in_scale: tl.tensor,
    column: tl.tensor,
    end: tl.tensor,
    x_width: tl.tensor,
    partials: tl.tensor,
) -> tl.tensor:
    """The earlier launch may have split its reduction; its partial sums are added here."""
    values = tl.zeros(column.shape, tl.float32)
    for partial in range(partials):
        values += tl.load(x + partial * x_width + column, column < end, 0).to(tl.float32)
    if in_scale is not None:
        values *= tl.load(in_scale + column, column < end, 0).to(tl.float32)
    return values


@triton.jit(do_not_specialize=["x_width", "y_width", "partials", "scratch_width"])
def decode_kernel(
    x: tl.tensor,  # [partials, x_width]
    y: tl.tensor,  # [splits, y_width]
    signs: tl.tensor,
    members: tl.tensor,
    in_scale: tl.tensor,
    out_scale: tl.tensor,
    bias: tl.tensor,
    scratch: tl.tensor,  # int16 [members, scratch_width]
    x_width: tl.tensor,
    y_width: tl.tensor,
    partials: tl.tensor,
    scratch_width: tl.tensor,
    tiles: tl.constexpr,
    use_assembly: tl.constexpr,
) -> None:
    signs_at, rows, columns, planes, x_at, in_scale_at, y_at = read_member(members)
    first_tile = tl.program_id(0) * tiles
    if first_tile * 32 >= rows:
        return
    x += x_at
    if in_scale is not None:
        in_scale += in_scale_at
    scratch += tl.program_id(2) * scratch_width
    quads = tl.cdiv(columns, 32)  # of column bytes
    each = tl.cdiv(quads, tl.num_programs(1))
    first, last = tl.program_id(1) * each, tl.minimum((tl.program_id(1) + 1) * each, quads)
    end = tl.minimum(last * 32, columns)

    # The activations become 16-bit integers, with one step size for this split.
    sweep = tl.arange(0, _SWEEP)
    peaks, poison = tl.zeros([_SWEEP], tl.float32), tl.zeros([_SWEEP], tl.float32)
    for start in range(first * 32, last * 32, _SWEEP):
        values = _inputs(x, in_scale, start + sweep, end, x_width, partials)
        peaks = tl.maximum(peaks, tl.abs(values))
        poison += values * 0.0  # NaN if any input is not finite; the maximum would hide it
    step = tl.maximum(tl.max(peaks) / 32767, 1e-30)
    worth = (1 << sweep % 4).to(tl.float32)
    paired = sweep // 16 * 16 + sweep % 8 * 2 + sweep // 8 % 2
    totals = poison
    for start in range(first * 32, last * 32, _SWEEP):
        values = _inputs(x, in_scale, start + sweep, end, x_width, partials)
        whole = tl.floor(values / (step * worth) + 0.5)
        totals += whole * worth
        # Programs of one split write the same values here, so they may overlap freely.
        tl.store(scratch + start + paired, whole.to(tl.int16), start + sweep < last * 32)
    total = tl.sum(totals)
    tl.debug_barrier()

    slices: tl.constexpr = THREADS // (8 * tiles)
    lane = tl.arange(0, THREADS)
    own_slice = lane // (8 * tiles)
    tile = tl.minimum(first_tile + lane // 8 % tiles, (rows - 1) // 32)
    words = (signs + signs_at).to(tl.pointer_type(tl.int32)) + lane % 8
    octets = scratch.to(tl.pointer_type(tl.int64))
    results = tl.zeros([THREADS, 2, 2], tl.float32)
    for plane in range(planes):
        own_words = words + (tile * planes + plane).to(tl.int64) * quads * 32
        zero = tl.zeros([THREADS], tl.int32)
        sums = (zero, zero, zero, zero)
        for base in tl.range(first, last, slices, loop_unroll_factor=2):
            # Past the end, the loads give no set bits, and the activations do not matter.
            quad = base + own_slice
            at, given = own_words + quad * 32, octets + quad * 8
            for half in tl.static_range(2):
                pairs = ()
                for index in tl.static_range(4):
                    four = tl.load(given + (4 * half + index))
                    pairs += (four.to(tl.int32), (four >> 32).to(tl.int32))  # type: ignore[assignment]
                even = tl.load(at + 16 * half, quad < last, 0)
                odd = tl.load(at + (16 * half + 8), quad < last, 0)
                sums = add_set_bits(sums, even, odd, pairs, use_assembly)
        by_row = square(sums[0], sums[1], sums[2], sums[3])
        results += by_row.to(tl.float32) * (1 << plane)

    # Set bits count once above; as signs they count twice, less the sum of all activations.
    set_bits = tl.sum(tl.reshape(results, [slices, 32 * tiles]), 0)
    products = (2 * set_bits - total * ((1 << planes) - 1)) * step
    row = first_tile * 32 + tl.arange(0, 32 * tiles)
    products = finish(products, out_scale, bias, y_at + row, row < rows)
    tl.store(y + tl.program_id(1) * y_width + y_at + row, products, row < rows)
