"""Rows of a low-bit table."""

import triton
import triton.language as tl

from .members import FIELDS

COLUMNS = tl.constexpr(256)


@triton.jit(do_not_specialize_on_alignment=["ids"])
def lookup_kernel(
    ids: tl.tensor,
    y: tl.tensor,  # [tokens, columns]
    signs: tl.tensor,
    members: tl.tensor,  # the table's grids
    places: tl.tensor,  # for each id, its row among those of all members
    row_scale: tl.tensor,
    column_scale: tl.tensor,
    mean: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
) -> None:
    token = tl.program_id(0).to(tl.int64)
    place = tl.load(places + tl.minimum(tl.maximum(tl.load(ids + token), 0), rows - 1))
    member, row = members, place
    while row >= tl.load(member + 1):
        row -= tl.load(member + 1).to(tl.int32)
        member += FIELDS
    planes = tl.load(member + 3).to(tl.int32)
    column = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    is_column, plane_bytes = column < columns, tl.cdiv(columns, 32) * 128
    at = signs + tl.load(member) + (row // 32 * planes).to(tl.int64) * plane_bytes + row % 32
    codes = tl.zeros([COLUMNS], tl.int32)
    for plane in range(planes):
        packed = tl.load(at + plane * plane_bytes + column // 8 * 32, is_column, 0).to(tl.int32)
        codes += (packed >> column % 8 & 1) << plane
    levels = (2 * codes + 1 - (1 << planes)).to(tl.float32)
    values = levels * tl.load(row_scale + place).to(tl.float32)
    values = values * tl.load(column_scale + column, is_column) + tl.load(mean + column, is_column)
    tl.store(y + token * columns + column, values, is_column)
