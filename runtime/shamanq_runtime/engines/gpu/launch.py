"""Launch the sign product. Its shape follows from sizes: nothing is autotuned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional

from shamanq_formats.dtypes import Array
from shamanq_formats.signs import TILE, padded

from ...kernels.triton import decode, prefill
from ...kernels.triton.members import Member
from .device import Device, compiler_target, launch_options
from .norms import NO_NORM, Norm

Parts = Mapping[str, Array]

FEW_TOKENS = 8  # that the decode kernel takes together

_ENOUGH_PROGRAMS = 256  # two for each multiprocessor of a large GPU
_SPLIT_COLUMNS = 512  # the fewest that keep all of a program's threads busy
_MOST_SPLITS = 8
_DOT_TYPES = {torch.float16: tl.float16, torch.bfloat16: tl.bfloat16, torch.float32: tl.float32}


@dataclass(frozen=True, slots=True)
class Preparation:
    """What happens to an input first: a norm, or an activation that `gates` may multiply."""

    norm: Norm = NO_NORM
    activation: int = 0
    gates: Tensor | None = None

    def __call__(self, x: Tensor) -> Tensor:
        """Apart from any product, for many tokens."""
        if self.activation:
            is_silu = self.activation == decode.SILU.value
            x = functional.silu(x) if is_silu else functional.gelu(x, approximate="tanh")
        return self.norm(x) if self.gates is None else x * self.gates


AS_IT_IS = Preparation()


class Launch:
    """The members of one launch, with their signs and scales."""

    def __init__(
        self, members: list[Member], signs: Tensor, scales: tuple[Tensor | None, ...], on: Device
    ) -> None:
        """`scales` are the input's, the output's and the bias."""
        self._members, self._dot_type = members, on.dtype
        self.signs, self.table = signs, torch.tensor(members, device=on.device)
        self._fixed = signs, self.table, *scales
        self.rows, self._most_rows = sum(m.rows for m in members), max(m.rows for m in members)
        self._columns, self._stages = (
            max(m.columns for m in members),
            max(m.stages for m in members),
        )

    def splits(self, slots: int) -> int:
        """How many programs share one row's sum, so that few rows still fill the GPU."""
        wanted = triton.cdiv(_ENOUGH_PROGRAMS, slots * triton.cdiv(self.rows, TILE))
        return int(max(1, min(wanted, self._columns // _SPLIT_COLUMNS, _MOST_SPLITS)))

    def few(
        self, x: Tensor, y: Tensor, given: Preparation, routes: Tensor | None, added: float = 0
    ) -> None:
        """x [partials, rows, width] and y [splits, rows, width] stand for their sums over dim 0."""
        (splits, count, y_width), (backend, _, warp) = y.shape, compiler_target()
        tokens, slots = (triton.next_power_of_2(count), 1) if routes is None else (1, count)
        programs = self.rows // TILE * splits * slots
        enough = 0 if backend == "interpreter" else _ENOUGH_PROGRAMS
        tiles = next(size for size in (4, 2, 1) if size == 1 or programs >= size * enough)
        grid = triton.cdiv(self._most_rows, TILE * tiles), splits, slots * len(self._members)
        scratch_width = padded(self._columns) + decode.OVERRUN
        scratch = x.new_empty((grid[2], self._stages, tokens, scratch_width), dtype=torch.int16)
        norm, gates = given.norm, given.gates
        decode.decode_kernel[grid](
            *(x, y, *self._fixed, float(added), norm.weight, norm.bias, norm.epsilon),
            *(
                gates,
                routes,
                scratch,
                x.stride(1),
                0 if gates is None else gates.stride(0),
                y_width,
            ),
            *(len(x), count, len(self._members), count // x.shape[1], scratch_width, self._stages),
            tiles=tiles,
            tokens=tokens,
            activation=given.activation,
            use_assembly=backend == "cuda",
            **launch_options(
                num_warps=decode.THREADS.value // warp, registers=128 if tokens == 1 else 255
            ),
        )

    def many(self, x: Tensor, y: Tensor, added: float = 0) -> None:
        """x [tokens, width] and y [tokens, width]"""
        backend, architecture, _ = compiler_target()
        # Before sm_80, tl.dot runs on plain arithmetic and needs many more registers.
        block = 16 if backend == "cuda" and int(architecture) < 80 else 64
        rows, tokens = triton.cdiv(self._most_rows, prefill.ROWS.value), len(x)
        prefill.prefill_kernel[rows, triton.cdiv(tokens, block), len(self._members)](
            *(x, y, *self._fixed, float(added), x.stride(0), y.shape[1], tokens),
            token_block=block,
            dot_type=_DOT_TYPES[self._dot_type],
            **launch_options(num_warps=8 if backend == "cuda" and block == 64 else 4),
        )


def starts_of(sizes: Sequence[int]) -> list[int]:
    return list(accumulate(sizes[:-1], initial=0))
