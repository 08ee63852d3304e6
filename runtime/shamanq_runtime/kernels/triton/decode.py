"""Sign matrices times up to eight vectors, which share one read of the signs.

Every tensor in the main loop has one element a thread, so Triton has no layout to convert. A
thread owns four rows and a slice of the columns; slices meet only once, after the loop.
"""

import triton
import triton.language as tl

from .members import read_member, scaled, write
from .sign_dot import add_set_bits, square

THREADS = tl.constexpr(128)
OVERRUN = 32 * THREADS.value // 8  # columns of scratch that idle slices read past the end
SILU, GELU = tl.constexpr(1), tl.constexpr(2)
_AT_ONCE = tl.constexpr(512)  # values that the program converts together


@triton.jit
def _norm_of(
    x: tl.tensor, columns: tl.tensor, epsilon: tl.tensor, centered: tl.constexpr
) -> tl.tuple:
    """Each token's mean and gain. x [tokens, 1] points at its row."""
    sweep = tl.arange(0, _AT_ONCE // x.shape[0])[None, :]
    mean = tl.zeros(x.shape, tl.float32)
    if centered:
        sums = tl.zeros([x.shape[0], sweep.shape[1]], tl.float32)
        for start in range(0, columns, sweep.shape[1]):
            sums += tl.load(x + start + sweep, start + sweep < columns, 0)
        mean = tl.sum(sums, 1, keep_dims=True) / columns
    squares = tl.zeros([x.shape[0], sweep.shape[1]], tl.float32)
    for start in range(0, columns, sweep.shape[1]):
        values = tl.load(x + start + sweep, start + sweep < columns, 0) - mean
        squares += tl.where(start + sweep < columns, values * values, 0)
    return mean, tl.rsqrt(tl.sum(squares, 1, keep_dims=True) / columns + epsilon)


@triton.jit
def _inputs(
    source: tl.tuple,
    gates: tl.tensor,
    norm_weight: tl.tensor,
    norm_bias: tl.tensor,
    in_scale: tl.tensor,
    column: tl.tensor,
    end: tl.tensor,
    activation: tl.constexpr,
) -> tl.tensor:
    """The earlier launch may have split its reduction; its partial sums are added here."""
    x, partials, partial_size, mean, gain = source
    values = tl.zeros([x.shape[0], column.shape[1]], tl.float32)
    for partial in range(partials):
        values += tl.load(x + partial * partial_size + column, column < end, 0).to(tl.float32)
    if norm_weight is not None:
        values = scaled((values - mean) * gain, norm_weight, column, column < end)
    if norm_bias is not None:
        values += tl.load(norm_bias + column, column < end, 0)
    if activation == SILU:
        values *= tl.sigmoid(tl.maximum(values, -80))
    if activation == GELU:  # (1 + tanh u) / 2 = sigmoid(2u)
        inner = values * (1.59576912 + 0.0713548163 * values * values)
        values *= tl.sigmoid(tl.maximum(inner, -80))
    return scaled(scaled(values, gates, column, column < end), in_scale, column, column < end)


@triton.jit
def _set_bits(
    words: tl.tensor,
    octets: tl.tensor,
    token_octets: tl.tensor,
    first: tl.tensor,
    last: tl.tensor,
    slices: tl.constexpr,
    tokens: tl.constexpr,
    use_assembly: tl.constexpr,
) -> tl.tuple:
    """For each token and each of a thread's four rows, the sum of the inputs whose bit is set."""
    own_slice, zero = tl.arange(0, THREADS) // (THREADS // slices), tl.zeros([THREADS], tl.int32)
    sums = ()
    for _ in tl.static_range(tokens):
        sums += ((zero, zero, zero, zero),)  # type: ignore[assignment]
    for base in tl.range(first, last, slices, loop_unroll_factor=2 if tokens == 1 else 1):
        # Past the end, the loads give no set bits, and the activations do not matter.
        quad = base + own_slice
        at, given = words + quad * 32, octets + quad * 8
        for half in tl.static_range(2):
            even = tl.load(at + 16 * half, quad < last, 0)
            odd = tl.load(at + (16 * half + 8), quad < last, 0)
            more = ()
            for token in tl.static_range(tokens):
                pairs = ()
                for index in tl.static_range(4):
                    four = tl.load(given + token * token_octets + (4 * half + index))
                    pairs += (four.to(tl.int32), (four >> 32).to(tl.int32))  # type: ignore[assignment]
                more += (add_set_bits(sums[token], even, odd, pairs, use_assembly),)  # type: ignore[assignment]
            sums = more
    return sums


@triton.jit(
    do_not_specialize=[
        *("x_width", "gates_width", "y_width", "partials", "count"),
        *("member_count", "fan", "scratch_width", "most_stages"),
    ],
    do_not_specialize_on_alignment=["gates"],
)
def decode_kernel(
    x: tl.tensor,  # [partials, count / fan, x_width]
    y: tl.tensor,  # [splits, count, y_width]
    signs: tl.tensor,
    members: tl.tensor,
    in_scale: tl.tensor,
    out_scale: tl.tensor,
    bias: tl.tensor,
    added: tl.tensor,
    norm_weight: tl.tensor,
    norm_bias: tl.tensor,
    epsilon: tl.tensor,
    gates: tl.tensor,  # [count, gates_width]; they multiply the input after its activation
    routes: tl.tensor,  # [count]: each row's expert. Then a program takes one row
    scratch: tl.tensor,  # int16 [programs along axis 2, most_stages, tokens, scratch_width]
    x_width: tl.tensor,
    gates_width: tl.tensor,
    y_width: tl.tensor,
    partials: tl.tensor,
    count: tl.tensor,
    member_count: tl.tensor,
    fan: tl.tensor,  # rows of y for each row of x
    scratch_width: tl.tensor,
    most_stages: tl.tensor,
    tiles: tl.constexpr,
    tokens: tl.constexpr,
    activation: tl.constexpr,
    use_assembly: tl.constexpr,
) -> None:
    slot, expert = tl.program_id(2) // member_count, 0
    if routes is not None:
        expert = tl.load(routes + slot)
    member = read_member(members, tl.program_id(2) % member_count, expert)
    signs_at, rows, columns, planes, stages, x_at, in_scale_at, out_scale_at, y_at = member
    first_tile = tl.program_id(0) * tiles
    if first_tile * 32 >= rows:
        return
    token = tl.arange(0, tokens)[:, None]
    own_rows = tl.minimum(slot + token, count - 1)
    x_rows = x + x_at + own_rows // fan * x_width
    gate_rows = gates if gates is None else gates + own_rows * gates_width
    own_scale = in_scale if in_scale is None else in_scale + in_scale_at
    mean, gain = 0.0, 1.0
    if norm_weight is not None:
        mean, gain = _norm_of(x_rows, columns, epsilon, norm_bias is not None)
    quads = tl.cdiv(columns, 32)  # of column bytes
    each = tl.cdiv(quads, tl.num_programs(1))
    first, last = tl.program_id(1) * each, tl.minimum((tl.program_id(1) + 1) * each, quads)
    end = tl.minimum(last * 32, columns)
    width: tl.constexpr = _AT_ONCE // tokens
    slices: tl.constexpr = THREADS // (8 * tiles)
    sweep, lane = tl.arange(0, width)[None, :], tl.arange(0, THREADS)
    worth = (1 << sweep % 4).to(tl.float32)
    paired = token * scratch_width + sweep // 16 * 16 + sweep % 8 * 2 + sweep // 8 % 2
    tile = tl.minimum(first_tile + lane // 8 % tiles, (rows - 1) // 32)
    words = (signs + signs_at).to(tl.pointer_type(tl.int32)) + lane % 8
    row = first_tile * 32 + tl.arange(0, 32 * tiles)[None, :]
    outputs = tl.zeros([tokens, 32 * tiles], tl.float32)

    for stage in range(stages):
        # The activations become 16-bit integers, with one step size for each token and split.
        source = x_rows + stage * columns, partials, count // fan * x_width, mean, gain
        own = scratch + (tl.program_id(2) * most_stages + stage) * tokens * scratch_width
        peaks, poison = tl.zeros([tokens, width], tl.float32), tl.zeros([tokens, width], tl.float32)
        for start in range(first * 32, last * 32, width):
            values = _inputs(
                source, gate_rows, norm_weight, norm_bias, own_scale, start + sweep, end, activation
            )
            peaks = tl.maximum(peaks, tl.abs(values))
            poison += values * 0.0  # NaN if any input is not finite; the maximum would hide it
        step = tl.maximum(tl.max(peaks, 1, keep_dims=True) / 32767, 1e-30)
        totals = poison
        for start in range(first * 32, last * 32, width):
            values = _inputs(
                source, gate_rows, norm_weight, norm_bias, own_scale, start + sweep, end, activation
            )
            whole = tl.floor(values / (step * worth) + 0.5)
            totals += whole * worth
            # Programs of one split write the same values here, so they may overlap freely.
            tl.store(own + start + paired, whole.to(tl.int16), start + sweep < last * 32)
        total = tl.sum(totals, 1, keep_dims=True)
        tl.debug_barrier()

        set_bits = tl.zeros([tokens, 32 * tiles], tl.float32)
        for plane in range(planes):
            place = (stage * tl.cdiv(rows, 32) + tile) * planes + plane
            sums = _set_bits(
                words + place.to(tl.int64) * quads * 32,
                own.to(tl.pointer_type(tl.int64)),
                scratch_width // 4,
                first,
                last,
                slices,
                tokens,
                use_assembly,
            )
            for index in tl.static_range(tokens):
                by_row = square(sums[index][0], sums[index][1], sums[index][2], sums[index][3])
                found = tl.sum(tl.reshape(by_row.to(tl.float32), [slices, 32 * tiles]), 0)
                set_bits += tl.where(token == index, found[None, :] * (1 << plane), 0)
        # Set bits count once above; as signs they count twice, less the sum of all activations.
        products = (2 * set_bits - total * ((1 << planes) - 1)) * step
        outputs += scaled(products, out_scale, out_scale_at + stage * rows + row, row < rows)

    y_rows = y + (tl.program_id(1) * count + slot + token) * y_width
    write(
        outputs, y_rows, bias, y_at + row, row < rows, (row < rows) & (slot + token < count), added
    )
