"""What the two product kernels share. One launch serves several matrices, its members."""

from typing import NamedTuple

import triton
import triton.language as tl


class Member(NamedTuple):
    """One row of the table that a launch is given. Offsets count elements."""

    signs_at: int
    rows: int
    columns: int
    planes: int
    x_at: int
    in_scale_at: int
    y_at: int  # also of the output scale and the bias


_FIELDS = tl.constexpr(len(Member._fields))


@triton.jit
def read_member(members: tl.tensor) -> tl.tuple:
    at = members + tl.program_id(2) * _FIELDS
    return (
        tl.load(at),
        tl.load(at + 1).to(tl.int32),
        tl.load(at + 2).to(tl.int32),
        tl.load(at + 3).to(tl.int32),
        tl.load(at + 4).to(tl.int32),
        tl.load(at + 5).to(tl.int32),
        tl.load(at + 6).to(tl.int32),
    )


@triton.jit
def finish(
    sums: tl.tensor, out_scale: tl.tensor, bias: tl.tensor, at: tl.tensor, is_row: tl.tensor
) -> tl.tensor:
    if out_scale is not None:
        sums *= tl.load(out_scale + at, is_row, 0).to(tl.float32)
    if bias is not None:
        sums += tl.load(bias + at, is_row, 0)
    return sums
