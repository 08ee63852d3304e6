"""Gated DeltaNet: a short convolution over time, then the delta rule on each head's state matrix.

The tokens are `steps` consecutive ones of each sequence. A block's part of a sequence's state holds
the heads' matrices, and then the convolution's last inputs as a ring of `taps` rows.
"""

import triton
import triton.language as tl

from .attention import POSITION, STATE
from .common import SILU, activated, begin, sigmoid

CHANNELS = tl.constexpr(256)  # for each program of the convolution


@triton.jit
def _state_of(table: tl.tensor, tokens: tl.tensor, token: tl.tensor) -> tl.tensor:
    return tl.load(table + STATE * tokens + token).to(tl.pointer_type(tl.float32))


@triton.jit(do_not_specialize=["steps", "ring_at"])
def convolve_kernel(
    projected: tl.tensor,  # [tokens, width], beginning with the channels
    y: tl.tensor,  # [tokens, channels]
    table: tl.tensor,
    weights: tl.tensor,  # [taps, channels]
    steps: tl.tensor,
    width: tl.tensor,
    channels: tl.tensor,
    taps: tl.tensor,
    ring_at: tl.tensor,
    activation: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    token = begin(is_dependent)
    tokens = tl.num_programs(0).to(tl.int64)
    at = tl.program_id(1) * CHANNELS + tl.arange(0, CHANNELS)
    position = tl.load(table + POSITION * tokens + token)
    ring = _state_of(table, tokens, token) + ring_at
    total = tl.zeros([CHANNELS], tl.float32)
    for back in range(tl.minimum(taps, position + 1)):
        here = tl.where(back <= token % steps, channels, 0)  # or else in the ring
        x = tl.load(projected + (token - back) * width + at, at < here, 0)
        x += tl.load(ring + (position - back) % taps * channels + at, at < channels - here, 0)
        tap = tl.full([], taps - 1, tl.int64) - back
        total += x * tl.load(weights + tap * channels + at, at < channels, 0)
    tl.store(y + token * channels + at, activated(total, activation), at < channels)


@triton.jit
def _unit_length(x: tl.tensor) -> tl.tensor:
    return x * tl.rsqrt(tl.sum(x * x) + 1e-6)


@triton.jit(do_not_specialize=["steps", "state_at"])
def delta_kernel(
    projected: tl.tensor,  # after the channels: the output's gates, the strengths and the steps
    convolved: tl.tensor,  # [tokens, channels]: queries, keys and values
    y: tl.tensor,  # [tokens, heads, value_size]
    table: tl.tensor,
    decays: tl.tensor,  # [heads, 2]: the rate, and the step's bias
    norm_weight: tl.tensor,
    epsilon: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    key_heads: tl.tensor,
    taps: tl.tensor,
    state_at: tl.tensor,
    key_size: tl.constexpr,
    value_size: tl.constexpr,
    key_block: tl.constexpr,
    value_block: tl.constexpr,
    is_dependent: tl.constexpr,
) -> None:
    """Take one head of one sequence through its tokens, with the matrix in registers."""
    first = begin(is_dependent) * steps
    head = tl.program_id(1).to(tl.int64)
    tokens = tl.num_programs(0).to(tl.int64) * steps
    heads = tl.num_programs(1).to(tl.int64)
    keys = tl.full([], key_heads, tl.int64) * key_size
    values = heads * value_size
    channels = 2 * keys + values
    position = tl.load(table + POSITION * tokens + first)
    i = tl.arange(0, key_block)
    j = tl.arange(0, value_block)
    is_key = i < key_size
    is_value = j < value_size
    state = _state_of(table, tokens, first) + state_at
    entries = state + head * key_size * value_size + (i[:, None] * value_size + j[None, :])
    is_entry = is_key[:, None] & is_value[None, :]
    matrix = tl.where(position > 0, tl.load(entries, is_entry, 0), 0)
    rate = tl.load(decays + 2 * head)
    step_bias = tl.load(decays + 2 * head + 1)
    key_at = head // (heads // key_heads) * key_size + i
    value_at = head * value_size + j
    for token in range(first, first + steps):
        x = convolved + token * channels
        gates = projected + token * width + channels
        query = _unit_length(tl.load(x + key_at, is_key, 0)) * key_size**-0.5
        key = _unit_length(tl.load(x + keys + key_at, is_key, 0))[:, None]
        step = tl.load(gates + values + heads + head) + step_bias
        softplus = tl.where(step > 20, step, tl.log(1 + tl.exp(tl.minimum(step, 20))))
        matrix *= tl.exp(-rate * softplus)
        error = tl.load(x + 2 * keys + value_at, is_value, 0) - tl.sum(matrix * key, 0)
        matrix += key * (error * sigmoid(tl.load(gates + values + head)))[None, :]
        output = tl.sum(matrix * query[:, None], 0)
        output *= tl.rsqrt(tl.sum(output * output) / value_size + epsilon)
        output *= tl.load(norm_weight + j, is_value, 0)
        output *= activated(tl.load(gates + value_at, is_value, 0), SILU)
        tl.store(y + token * values + value_at, output, is_value)
    # The addresses are computed anew, or the compiler would keep them all throughout the loop.
    rows = state + (head * key_size + i[:, None]) * (values // heads)
    tl.store(rows + j[None, :], matrix, is_entry)

    # The convolution has read the ring by now. Each head writes a share of the new inputs into it.
    ring = state + values * key_size
    for token in range(first + tl.maximum(steps - taps, 0), first + steps):
        row = ring + (position + token - first) % taps * channels
        for start in range(head * CHANNELS, channels, heads * CHANNELS):
            at = start + tl.arange(0, CHANNELS)
            tl.store(
                row + at, tl.load(projected + token * width + at, at < channels), at < channels
            )
