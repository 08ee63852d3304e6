"""Layers and tables on the product kernels. Launches follow from sizes: nothing is autotuned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn import functional

from shamanq_formats.dense import table_places
from shamanq_formats.dtypes import Array
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.signs import TILE, padded

from ...kernels.triton import decode, lookup, prefill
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


class _Launch:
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


class LinearGroup:
    """Layers that share an input, in two launches: every Vᵀ, then every U."""

    def __init__(self, group: Sequence[tuple[Layer, Parts]], on: Device) -> None:
        layers, parts = zip(*group, strict=True)
        whole = {name: on.joined([own[name] for own in parts]) for name in ("u", "vt", "s1", "s2")}
        at = {name: _starts([own[name].size for own in parts]) for name in whole}
        ranks_at, rows_at = _starts([m.rank for m in layers]), _starts([m.rows for m in layers])
        first, second = [], []
        for i, (layer, own) in enumerate(group):
            each = {name: own[name].size // max(layer.experts, 1) for name in whole}
            first += [
                Member(
                    signs_at=at["vt"][i] + stage * each["vt"] // layer.stages,
                    rows=layer.stage_rank,
                    columns=layer.columns,
                    in_scale_at=at["s2"][i] + stage * layer.columns,
                    y_at=ranks_at[i] + stage * layer.stage_rank,
                    expert_signs=each["vt"],
                    expert_scales=each["s2"],
                )
                for stage in range(layer.stages)
            ]
            second.append(
                Member(
                    signs_at=at["u"][i],
                    rows=layer.rows,
                    columns=layer.stage_rank,
                    stages=layer.stages,
                    x_at=ranks_at[i],
                    out_scale_at=at["s1"][i],
                    y_at=rows_at[i],
                    expert_signs=each["u"],
                    expert_scales=each["s1"],
                )
            )
        biases = [own.get("bias", np.zeros(layer.rows, np.float32)) for layer, own in group]
        bias = on.joined(biases) if any(layer.bias for layer in layers) else None
        self._vt = _Launch(first, whole["vt"], (whole["s2"], None, None), on)
        self._u = _Launch(second, whole["u"], (None, whole["s1"], bias), on)

    def __call__(
        self,
        x: Tensor,
        given: Preparation = AS_IT_IS,
        routes: Tensor | None = None,
        into: tuple[Tensor, float] | None = None,
    ) -> Tensor:
        """FP32 [tokens, columns] → [tokens, Σ rows]; with `routes`, a row for each of them.

        With `into`, so many times the result is added to that tensor.
        """
        count = len(x) if routes is None else routes.numel()
        y, added = into or (x.new_empty(count, self._u.rows), 0)
        if routes is None and count > FEW_TOKENS:
            self._vt.many(given(x), middle := x.new_empty(count, self._vt.rows))
            self._u.many(middle, y, added)
            return y
        middle = x.new_empty(self._vt.splits(1 if routes is None else count), count, self._vt.rows)
        self._vt.few(x[None], middle, given, routes)
        self._u.few(middle, y[None], AS_IT_IS, routes, added)
        return y


class DenseTable:
    def __init__(self, parts: Parts, on: Device) -> None:
        self._weight = on.take(parts["weight"]).to(on.dtype)

    def rows(self, ids: Tensor) -> Tensor:
        return functional.embedding(ids, self._weight).float()

    def logits(self, x: Tensor) -> Tensor:
        return functional.linear(x.to(self._weight.dtype), self._weight).float()


class LowBitTable:
    def __init__(self, table: Table, parts: Parts, on: Device) -> None:
        planes, scales, rows, bits = zip(*table.grids(), strict=True)
        self._places, self._mean = on.take(table_places(table, parts)), on.take(parts["mean"])
        self._scales = on.joined([parts[name] for name in scales]), on.take(parts["column_scale"])
        starts = zip(_starts([parts[name].size for name in planes]), _starts(rows), strict=True)
        members = [
            Member(signs_at, count, table.columns, own_bits, out_scale_at=rows_at, y_at=rows_at)
            for (signs_at, rows_at), count, own_bits in zip(starts, rows, bits, strict=True)
        ]
        signs = on.joined([parts[name] for name in planes])
        self._grids = _Launch(members, signs, (self._scales[1], self._scales[0], None), on)

    def rows(self, ids: Tensor) -> Tensor:
        rows, columns = len(self._places), len(self._mean)
        y = self._mean.new_empty(*ids.shape, columns)
        table = self._grids.signs, self._grids.table, self._places, *self._scales, self._mean
        grid = ids.numel(), triton.cdiv(columns, lookup.COLUMNS.value)
        lookup.lookup_kernel[grid](ids.contiguous(), y, *table, rows, columns, **launch_options())
        return y

    def logits(self, x: Tensor) -> Tensor:
        """FP32 [tokens, columns] → [tokens, rows]"""
        by_place = x.new_empty(len(x), self._grids.rows)
        if len(x) > FEW_TOKENS:
            self._grids.many(x, by_place)
        else:
            self._grids.few(x[None], by_place[None], AS_IT_IS, None)
        return by_place.index_select(1, self._places).add_((x * self._mean).sum(1, keepdim=True))


def table_on(table: Table, parts: Parts, on: Device) -> DenseTable | LowBitTable:
    return DenseTable(parts, on) if table.bits == 16 else LowBitTable(table, parts, on)


def _starts(sizes: Sequence[int]) -> list[int]:
    return list(accumulate(sizes[:-1], initial=0))
