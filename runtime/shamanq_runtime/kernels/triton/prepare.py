"""Bring 128 values of an input into each form that the next product reads: scaled and rotated.

For decode they become 16-bit integers with a step, and for prefill the tensor cores' type. The
gain of an RMS norm is one number, so it waits until after the product: only squares are kept here.
"""

import triton
import triton.language as tl

from .common import BLOCK, activated, begin, fixed_point_sum, rotated


@triton.jit
def _store_integers(values: tl.tensor, into: tl.tensor, steps: tl.tensor, mask: tl.tensor) -> None:
    """Quantize a block to 16 bits, laid out as sign_dot.py reads it.

    `steps` gets the scale and the offset that turn a sum over set bits into one over signs.
    """
    at = tl.arange(0, BLOCK)[None, :]
    step = tl.maximum(tl.max(tl.abs(values), 1, keep_dims=True) * (1 / (127 * 256)), 1e-30)
    whole = tl.floor(values / (step * (1 << at % 4).to(tl.float32)) + 0.5).to(tl.int32)
    place = at % 8 // 4 * 128 + at // 8 % 4 * 16 + at % 4 * 4 + at // 32
    low = into.to(tl.pointer_type(tl.int8)) + place
    tl.store(low, whole.to(tl.int8), mask)
    tl.store(low + 64, (whole + 128 >> 8).to(tl.int8), mask)  # the low byte has a sign too
    total = tl.sum(whole << at % 4, 1, keep_dims=True).to(tl.float32)
    poison = tl.sum(values * 0.0, 1, keep_dims=True)  # NaN, which the maximum would hide
    tl.store(steps, 2 * step, mask)
    tl.store(steps + 1, poison - total * step, mask)


@triton.jit
def form_of(target: tl.tuple, block: tl.tensor, expert: tl.tensor, form: tl.tensor) -> tl.tuple:
    """Return a form's scales for one block, and its rotation."""
    scales, rotations, forms, blocks = target[4], target[5], target[6], target[7]
    at = ((expert * forms + form) * blocks + block) * BLOCK + tl.arange(0, BLOCK)[None, :]
    scale = tl.full([], 1, tl.float32) if scales is None else tl.load(scales + at)
    return scale, tl.zeros([], tl.int32) if rotations is None else tl.load(rotations + form)


@triton.jit
def prepare(
    values: tl.tensor,  # [tokens, BLOCK], with zeros past `size`
    size: tl.tensor,
    block: tl.tensor,
    slots: tl.tuple,  # [tokens, 1]: each row's index, whether it exists, and its expert
    target: tl.tuple,
    first_form: tl.tuple,  # which the caller loads while it waits for the values
) -> None:
    slot, is_slot, expert = slots
    prepared, steps, squares, all_blocks, _, rotations, forms, blocks = target
    at = tl.arange(0, BLOCK)[None, :]
    if squares is not None:
        tl.store(squares + slot * blocks + block, fixed_point_sum(values * values), is_slot)
    first = slot * all_blocks + block
    scale, rotation = first_form
    for form in range(forms):
        if form > 0:
            scale, rotation = form_of(target, block, expert, form)
        formed = values * scale
        if rotations is not None:
            formed = rotated(formed, size, rotation)
        if steps is None:
            tl.store(prepared + first * BLOCK + at, formed, is_slot)
        else:
            _store_integers(formed, prepared + first * BLOCK, steps + 2 * first, is_slot)
        first += blocks


@triton.jit
def slots_from(
    first: tl.tensor, count: tl.tensor, routes: tl.tensor, tokens: tl.constexpr
) -> tl.tuple:
    """Return the rows of a program. Those past the last repeat it, and are never stored."""
    slot = first + tl.arange(0, tokens)[:, None]
    kept = tl.minimum(slot, count - 1)
    expert = tl.zeros([1, 1], tl.int64) if routes is None else tl.load(routes + kept).to(tl.int64)
    return kept, slot < count, expert


@triton.jit(
    do_not_specialize=["count", "x_width", "gates_width"], do_not_specialize_on_alignment=["gates"]
)
def prepare_kernel(
    x: tl.tensor,  # [count / fan, x_width]
    gates: tl.tensor,  # [count, gates_width]; they multiply x after its activation
    routes: tl.tensor,  # [count]: each row's expert, or None
    target: tl.tuple,
    count: tl.tensor,
    fan: tl.tensor,
    columns: tl.tensor,
    x_width: tl.tensor,
    gates_width: tl.tensor,
    activation: tl.constexpr,
    tokens: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """Prepare an input that the kernel which made it could not prepare."""
    slots = slots_from(begin(is_dependent) * tokens, count, routes, tokens)
    block = tl.program_id(1).to(tl.int64)
    column = block * BLOCK + tl.arange(0, BLOCK)[None, :]
    form = form_of(target, block, slots[2], 0)
    values = tl.load(x + slots[0] // fan * x_width + column, column < columns, 0)
    values = activated(values.to(tl.float32), activation)
    if gates is not None:
        values *= tl.load(gates + slots[0] * gates_width + column, column < columns, 0)
    prepare(values, columns - block * BLOCK, block, slots, target, form)
