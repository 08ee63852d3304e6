"""Sign matrices times many vectors, on tensor cores. Signs are expanded a tile at a time."""

import triton
import triton.language as tl

from .members import read_member, scaled, write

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
    added: tl.tensor,
    x_width: tl.tensor,
    y_width: tl.tensor,
    tokens: tl.tensor,
    token_block: tl.constexpr,
    dot_type: tl.constexpr,
) -> None:
    member = read_member(members, tl.program_id(2), 0)
    signs_at, rows, columns, planes, stages, x_at, in_scale_at, out_scale_at, y_at = member
    if tl.program_id(0) * ROWS >= rows:
        return
    row = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    token = (tl.program_id(1) * token_block + tl.arange(0, token_block)).to(tl.int64)
    is_row, is_token = row < rows, (token < tokens)[:, None]
    plane_bytes = tl.cdiv(columns, 32) * 128
    byte, bit = tl.arange(0, _COLUMNS // 8), tl.arange(0, 8)[None, :, None]
    outputs = tl.zeros([token_block, ROWS], tl.float32)
    for stage in range(stages):
        tile = stage * tl.cdiv(rows, 32) + row // 32
        row_bytes = signs + signs_at + (tile * planes).to(tl.int64) * plane_bytes + row % 32
        inputs = x + x_at + stage * columns + token[:, None] * x_width
        sums = tl.zeros([token_block, ROWS], tl.float32)
        for start in range(0, columns, _COLUMNS):
            column = start + tl.arange(0, _COLUMNS)[None, :]
            values = tl.load(inputs + column, is_token & (column < columns), 0).to(tl.float32)
            values = scaled(values, in_scale, in_scale_at + column, column < columns)
            at = row_bytes[None, :] + (start // 8 + byte)[:, None] * 32
            codes = tl.zeros([_COLUMNS // 8, 8, ROWS], tl.int32)
            for plane in range(planes):
                packed = tl.load(at + plane * plane_bytes, is_row[None, :], 0).to(tl.int32)
                codes += (packed[:, None, :] >> bit & 1) << plane
            levels = tl.reshape(2 * codes + 1 - (1 << planes), [_COLUMNS, ROWS]).to(tl.float32)
            sums = tl.dot(values.to(dot_type), levels.to(dot_type), sums)
        at_scale = out_scale_at + stage * rows + row[None, :]
        outputs += scaled(sums, out_scale, at_scale, is_row[None, :])
    y_rows, mask = y + token[:, None] * y_width, is_token & is_row[None, :]
    write(outputs, y_rows, bias, y_at + row[None, :], is_row[None, :], mask, added)
