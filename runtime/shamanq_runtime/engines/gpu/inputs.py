"""A product's input, in the forms that its matrices read."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from shamanq_formats.dtypes import Array

from ...kernels.triton import prepare
from ...kernels.triton.common import BLOCK
from .device import Device, launch_options
from .norms import NO_NORM, Norm
from .routes import Routes

FEW_TOKENS = 8  # the most that the decode kernel takes together; more are prefilled
DENSE_TOKENS = 8  # for each program of the prefill kernels


def blocks_of(columns: int) -> int:
    return int(triton.cdiv(columns, BLOCK.value))


@dataclass(frozen=True, slots=True)
class Prepared:
    """An input that is scaled, rotated and rounded, ready for a product."""

    values: Tensor  # [rows, blocks · BLOCK]: int16 for decode, and floats for prefill
    steps: Tensor | None  # [rows, blocks, 2], for decode: each block's quantization step and offset
    squares: Tensor | None  # [rows, blocks of one form], under an RMS norm
    source: Tensor | None  # the FP32 input itself, where it was stored

    @property
    def is_dense(self) -> bool:
        return self.steps is None

    @property
    def blocks(self) -> int:
        return blocks_of(self.values.shape[1])


class InputForms:
    """Prepares the input of layers that share it.

    A form is the input under one scale and one rotation. An RMS norm's weight is folded into it.

    `spare_blocks` follow the forms, for the values between two factors.
    """

    def __init__(
        self,
        forms: Sequence[tuple[Array, int]],
        on: Device,
        norm: Norm = NO_NORM,
        spare_blocks: int = 0,
    ) -> None:
        """A form's scale is [experts, columns]."""
        self._on = on
        self._norm = norm
        self._count = len(forms)
        scales = on.take(np.stack([scale for scale, _ in forms], 1)).float()
        self.columns = scales.shape[-1]
        self._blocks = blocks_of(self.columns)
        self._all_blocks = self._count * self._blocks + spare_blocks
        # LayerNorm needs the whole row's mean first, so it cannot be fused into an earlier kernel.
        self.can_be_fused = norm.bias is None
        self._has_gain = norm.weight is not None and self.can_be_fused
        if norm.weight is not None and self._has_gain:
            scales = scales * norm.weight
        padding = self._blocks * BLOCK.value - self.columns
        self._scales = torch.nn.functional.pad(scales, (0, padding))
        rotations = np.array([rotation for _, rotation in forms], np.int32)
        self._rotations = on.take(rotations) if rotations.any() else None

    def empty(self, rows: int, source: Tensor | None, *, is_dense: bool) -> Prepared:
        new = self._scales.new_empty
        dtype = self._on.dtype if is_dense else torch.int16
        return Prepared(
            new((rows, self._all_blocks * BLOCK.value), dtype=dtype),
            None if is_dense else new(rows, self._all_blocks, 2),
            new(rows, self._blocks) if self._has_gain else None,
            source,
        )

    def target(self, x: Prepared) -> tuple[Any, ...]:
        """Return what a kernel needs to fill `x`."""
        forms = self._scales, self._rotations, self._count, self._blocks
        return x.values, x.steps, x.squares, x.blocks, *forms

    def norm(self, x: Prepared) -> tuple[Any, ...] | None:
        """Return what a kernel needs to find the norm's gain."""
        if x.squares is None:
            return None
        return x.squares, self._blocks, float(self.columns), self._norm.epsilon

    def prepare(
        self,
        x: Tensor,
        routes: Routes | None = None,
        activation: int = 0,
        gates: Tensor | None = None,
    ) -> Prepared:
        """Prepare FP32 `x` in a launch of its own. With `routes`, there is a row for each."""
        rows = routes.experts.numel() if routes else len(x)
        tokens = len(routes.experts) if routes else len(x)
        prepared = self.empty(rows, x, is_dense=tokens > FEW_TOKENS)
        x = x if self.can_be_fused else self._norm(x)
        rows_per_program = DENSE_TOKENS if prepared.is_dense else 1
        prepare.prepare_kernel[triton.cdiv(rows, rows_per_program), self._blocks](
            x=x,
            gates=gates,
            routes=routes and routes.experts,
            target=self.target(prepared),
            count=rows,
            fan=rows // len(x),
            columns=self.columns,
            x_width=x.stride(0),
            gates_width=0 if gates is None else gates.stride(0),
            activation=activation,
            tokens=rows_per_program,
            **launch_options(),
        )
        return prepared


def spare_target(x: Prepared) -> tuple[Any, ...]:
    """Return what a kernel needs to store values as they are, in the spare blocks of `x`."""
    return x.values, x.steps, None, x.blocks, None, None, 1, 0
