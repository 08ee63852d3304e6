"""What the two product kernels share. One launch serves several matrices, its members."""

from typing import NamedTuple

import triton
import triton.language as tl


class Member(NamedTuple):
    """One row of the table that a launch is given. Offsets count elements.

    Stages follow each other in the signs, the input and the output's scale, and are summed.
    """

    signs_at: int
    rows: int
    columns: int
    planes: int = 1
    stages: int = 1
    x_at: int = 0
    in_scale_at: int = 0
    out_scale_at: int = 0
    y_at: int = 0  # also of the bias
    expert_signs: int = 0  # from one expert's to the next one's
    expert_scales: int = 0


FIELDS = tl.constexpr(len(Member._fields))


@triton.jit
def read_member(members: tl.tensor, index: tl.tensor, expert: tl.tensor) -> tl.tuple:
    at = members + index * FIELDS
    scales_at = (expert * tl.load(at + 10)).to(tl.int32)
    return (
        tl.load(at) + expert * tl.load(at + 9),
        tl.load(at + 1).to(tl.int32),
        tl.load(at + 2).to(tl.int32),
        tl.load(at + 3).to(tl.int32),
        tl.load(at + 4).to(tl.int32),
        tl.load(at + 5).to(tl.int32),
        tl.load(at + 6).to(tl.int32) + scales_at,
        tl.load(at + 7).to(tl.int32) + scales_at,
        tl.load(at + 8).to(tl.int32),
    )


@triton.jit
def scaled(values: tl.tensor, scale: tl.tensor, at: tl.tensor, mask: tl.tensor) -> tl.tensor:
    if scale is not None:
        values *= tl.load(scale + at, mask, 0).to(tl.float32)
    return values


@triton.jit
def write(
    values: tl.tensor,
    y: tl.tensor,
    bias: tl.tensor,
    at: tl.tensor,
    is_row: tl.tensor,
    mask: tl.tensor,
    added: tl.tensor,
) -> None:
    """Unless `added` is 0, y keeps what it has and gains so many times the values."""
    if bias is not None:
        values += tl.load(bias + at, is_row, 0)
    if added != 0:
        values = tl.load(y + at, mask, 0).to(tl.float32) + added * values
    tl.store(y + at, values, mask)
