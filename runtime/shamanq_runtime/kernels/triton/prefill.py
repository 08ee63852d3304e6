"""Sign matrices times many vectors, on tensor cores. Signs are expanded a tile at a time."""

import triton
import triton.language as tl

from .members import finish, read_member

ROWS = tl.constexpr(64)
_COLUMNS = tl.constexpr(32)


@triton.jit(do_not_specialize=["tokens"])
def prefill_kernel(
    x: tl.tensor,  # [tokens, x_width]
    y: tl.tensor,  # [tokens, y_width]
    signs: tl.tensor,
    members: tl.tensor,
    in_scale: tl.tensor,
    out_scale: tl.tensor,
    bias: tl.tensor,
    x_width: tl.tensor,
    y_width: tl.tensor,
    tokens: tl.tensor,
    token_block: tl.constexpr,
    dot_type: tl.constexpr,
) -> None:
    signs_at, rows, columns, planes, x_at, in_scale_at, y_at = read_member(members)
    if tl.program_id(0) * ROWS >= rows:
        return
    row = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    token = (tl.program_id(1) * token_block + tl.arange(0, token_block)).to(tl.int64)
    is_row, is_token = row < rows, (token < tokens)[:, None]
    plane_bytes = tl.cdiv(columns, 32) * 128
    row_bytes = signs + signs_at + (row // 32 * planes).to(tl.int64) * plane_bytes + row % 32
    inputs = x + x_at + token[:, None] * x_width
    byte, bit = tl.arange(0, _COLUMNS // 8), tl.arange(0, 8)[None, :, None]
    sums = tl.zeros([token_block, ROWS], tl.float32)
    for start in range(0, columns, _COLUMNS):
        column = start + tl.arange(0, _COLUMNS)
        values = tl.load(inputs + column[None, :], is_token & (column < columns)[None, :], 0)
        values = values.to(tl.float32)
        if in_scale is not None:
            scale = tl.load(in_scale + in_scale_at + column, column < columns, 0)
            values *= scale.to(tl.float32)[None, :]
        at = row_bytes[None, :] + (start // 8 + byte)[:, None] * 32
        codes = tl.zeros([_COLUMNS // 8, 8, ROWS], tl.int32)
        for plane in range(planes):
            packed = tl.load(at + plane * plane_bytes, is_row[None, :], 0).to(tl.int32)
            codes += (packed[:, None, :] >> bit & 1) << plane
        levels = tl.reshape(2 * codes + 1 - (1 << planes), [_COLUMNS, ROWS]).to(tl.float32)
        sums = tl.dot(values.to(dot_type), levels.to(dot_type), sums)
    sums = finish(sums, out_scale, bias, (y_at + row)[None, :], is_row[None, :])
    tl.store(y + token[:, None] * y_width + y_at + row[None, :], sums, is_token & is_row[None, :])
