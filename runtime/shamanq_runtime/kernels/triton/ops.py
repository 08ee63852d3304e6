"""The kernels as torch custom ops. Launch shapes follow from sizes alone: nothing is autotuned."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from shamanq_formats.signs import TILE, padded

from . import decode, lookup, prefill
from .members import Member

_ENOUGH_PROGRAMS = 256  # two for each multiprocessor of a large GPU
_SPLIT_COLUMNS = 512  # the fewest that keep all of a program's threads busy
_MOST_SPLITS = 8
_DOT_TYPES = {torch.float16: tl.float16, torch.bfloat16: tl.bfloat16, torch.float32: tl.float32}


def compiler_target() -> tuple[str, int | str, int]:
    """The back end, the architecture and the width of a warp."""
    if triton.knobs.runtime.interpret:
        return "interpreter", 0, 32
    target = triton.runtime.driver.active.get_current_target()
    return target.backend, target.arch, target.warp_size


def splits_for(tiles: int, columns: int) -> int:
    """How many programs share one row's sum, so that a matrix of few rows still fills the GPU."""
    return max(1, min(-(-_ENOUGH_PROGRAMS // tiles), columns // _SPLIT_COLUMNS, _MOST_SPLITS))


@torch.library.custom_op("shamanq::sign_product", mutates_args=())
def sign_product(
    x: Tensor,
    signs: Tensor,
    members: Tensor,
    in_scale: Tensor | None,
    out_scale: Tensor | None,
    bias: Tensor | None,
    rows: list[int],
    columns: int,
    splits: int,
    dot_type: torch.dtype,
    out_type: torch.dtype,
) -> Tensor:
    """x [partials, tokens, width] → [splits, tokens, Σ rows]; both stand for their sum over dim 0.

    Partials and splits are for one token only. `columns` is the most that a member has.
    """
    x = x.contiguous()
    partials, tokens, x_width = x.shape
    y = x.new_empty((splits, tokens, sum(rows)), dtype=out_type)
    given = x, y, signs, members, in_scale, out_scale, bias
    backend, architecture, warp = compiler_target()
    if tokens == 1:
        programs = sum(rows) // TILE * splits
        tiles = next(
            count for count in (4, 2, 1) if count == 1 or programs >= count * _ENOUGH_PROGRAMS
        )
        scratch_width = padded(columns) + decode.OVERRUN
        scratch = x.new_empty((len(rows), scratch_width), dtype=torch.int16)
        decode.decode_kernel[triton.cdiv(max(rows), TILE * tiles), splits, len(rows)](
            *given,
            scratch,
            x_width,
            sum(rows),
            partials,
            scratch_width,
            tiles=tiles,
            use_assembly=backend == "cuda",
            num_warps=decode.THREADS.value // warp,
            enable_fp_fusion=True,
        )
    elif tokens:
        if backend == "interpreter" and dot_type == torch.bfloat16:
            dot_type = torch.float32  # the interpreter's tl.dot would multiply the raw bits
        # Before sm_80, tl.dot runs on plain arithmetic and needs many more registers.
        block = 16 if backend == "cuda" and int(architecture) < 80 else 64
        grid = triton.cdiv(max(rows), prefill.ROWS.value), triton.cdiv(tokens, block), len(rows)
        prefill.prefill_kernel[grid](
            *given,
            x_width,
            sum(rows),
            tokens,
            token_block=block,
            dot_type=_DOT_TYPES[dot_type],
            enable_fp_fusion=True,
        )
    return y


@sign_product.register_fake
def _(
    x: Tensor,
    signs: Tensor,
    members: Tensor,
    in_scale: Tensor | None,
    out_scale: Tensor | None,
    bias: Tensor | None,
    rows: list[int],
    columns: int,
    splits: int,
    dot_type: torch.dtype,
    out_type: torch.dtype,
) -> Tensor:
    return x.new_empty((splits, x.shape[1], sum(rows)), dtype=out_type)


@torch.library.custom_op("shamanq::table_lookup", mutates_args=())
def table_lookup(ids: Tensor, table: list[Tensor], out_type: torch.dtype) -> Tensor:
    """`table` is signs, members, places, row scales, column scales and the mean."""
    rows, columns = len(table[2]), len(table[-1])
    y = ids.new_empty((*ids.shape, columns), dtype=out_type)
    lookup.lookup_kernel[ids.numel(), triton.cdiv(columns, lookup.COLUMNS.value)](
        ids.contiguous(),
        y,
        *table,
        rows,
        columns,
        member_fields=len(Member._fields),
        enable_fp_fusion=True,
    )
    return y


@table_lookup.register_fake
def _(ids: Tensor, table: list[Tensor], out_type: torch.dtype) -> Tensor:
    return ids.new_empty((*ids.shape, len(table[-1])), dtype=out_type)
