"""What every kernel shares. An offset that grows with the tokens or the model is an int64."""

import triton
import triton.language as tl
from triton.language.extra.cuda import gdc_launch_dependents, gdc_wait

from shamanq_formats.filters import SEGMENT

BLOCK = tl.constexpr(SEGMENT)  # values that are rotated, and rounded, together
SILU, GELU = tl.constexpr(1), tl.constexpr(2)
ABSENT = (None,)  # for a tuple of arguments. Triton 3.6 cannot compare such a tuple with None


@triton.jit
def begin(is_dependent: tl.constexpr) -> tl.tensor:
    """Return the program's first index. A dependent launch first waits for the kernel before it."""
    if is_dependent:
        gdc_wait()
        gdc_launch_dependents()
    return tl.program_id(0).to(tl.int64)


@triton.jit
def read(row: tl.tensor, count: tl.constexpr) -> tl.tuple:
    """Return so many fields of a table's row."""
    fields = ()
    for index in tl.static_range(count):
        fields += (tl.load(row + index),)  # type: ignore[assignment]
    return fields


@triton.jit
def rotated(values: tl.tensor, size: tl.tensor, rotation: tl.tensor) -> tl.tensor:
    """Rotate each row's first `size` values, rounded up to 32, in Hadamard blocks; 0 is none."""
    at = tl.arange(0, BLOCK)[None, :]
    padded = (size.to(tl.int32) + 31) // 32 * 32
    block = tl.where(padded >= BLOCK, BLOCK, tl.where(at < padded // 64 * 64, 64, 32))
    block = tl.maximum(tl.minimum(block, rotation.to(tl.int32)), 1)
    for level in tl.static_range(7):
        partner = tl.gather(values, tl.broadcast_to(at ^ (1 << level), values.shape), 1)
        mixed = tl.where(at & (1 << level) == 0, partner + values, partner - values)
        values = tl.where((1 << level) < block, mixed, values)
    return values * tl.rsqrt(block.to(tl.float32))


@triton.jit
def fixed_point_sum(values: tl.tensor) -> tl.tensor:
    """Sum rows of BLOCK non-negative values in fixed point, so that the order does not matter.

    The compiler lays a tensor out by its shape, so a float sum would depend on the batch.
    """
    unit = tl.maximum(tl.max(values, 1, keep_dims=True), 1e-30) * (1 / 8388608)
    return tl.sum((values / unit + 0.5).to(tl.int32), 1, keep_dims=True).to(tl.float32) * unit


@triton.jit
def sigmoid(x: tl.tensor) -> tl.tensor:
    return 1 / (1 + tl.exp(tl.minimum(-x, 80)))


@triton.jit
def activated(x: tl.tensor, activation: tl.constexpr) -> tl.tensor:
    if activation == SILU:
        x *= sigmoid(x)
    if activation == GELU:  # (1 + tanh u) / 2 = sigmoid(2u)
        x *= sigmoid(x * (1.59576912 + 0.0713548163 * x * x))
    return x
