"""Packed layers and tables as torch modules on the Triton kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
import torch
import triton
from torch import Tensor, nn

from shamanq_formats import ShamanQError
from shamanq_formats.dense import stages_of, table_places
from shamanq_formats.dtypes import Array
from shamanq_formats.manifest import Layer, Table

from ...kernels.triton import ops
from ...kernels.triton.members import Member
from .modules import Parts, dense_table_modules, tensor_of


@dataclass(frozen=True, slots=True)
class TritonKernels:
    device: torch.device
    dtype: torch.dtype
    target: str

    @classmethod
    def here(cls) -> "TritonKernels":
        if triton.knobs.runtime.interpret:
            return cls(torch.device("cpu"), torch.float32, "interpreter")
        if not torch.cuda.is_available():
            raise ShamanQError(
                "--backend triton needs a GPU and a build of torch for it, and found none. Use "
                "--backend cpu, or set TRITON_INTERPRET=1 to run the kernels slowly on the CPU."
            )
        # FP16 would overflow on models that were trained in BF16.
        has_bfloat = torch.cuda.is_bf16_supported(including_emulation=False)
        dtype = torch.bfloat16 if has_bfloat else torch.float32
        return cls(torch.device("cuda"), dtype, torch.cuda.get_device_name())

    def linears(self, group: Sequence[tuple[Layer, Parts]]) -> Sequence[nn.Module]:
        shared = LinearGroup(group, self.device)
        return [_GroupMember(shared, index) for index in range(len(group))]

    def table(self, table: Table, parts: Parts) -> tuple[nn.Module, nn.Module]:
        if table.bits == 16:
            return dense_table_modules(tensor_of(parts["weight"]).to(self.device, self.dtype))
        head = _LowBitHead(table, parts, self.device)
        return _LowBitLookup(head, self.dtype), head


def _joined(arrays: Sequence[Array], device: torch.device) -> Tensor:
    """The arrays end to end, each copied from the mapped file straight to the device."""
    sources = [tensor_of(array).flatten() for array in arrays]
    joined = torch.empty(sum(map(len, sources)), dtype=sources[0].dtype, device=device)
    for part, source in zip(
        joined.split([len(source) for source in sources]), sources, strict=True
    ):
        part.copy_(source)
    return joined


def _starts(sizes: Sequence[int]) -> list[int]:
    return list(accumulate(sizes[:-1], initial=0))


class _SignMatrices(nn.Module):
    """The members of one launch. They all read one input, or each its own stretch of it."""

    signs: Tensor
    members: Tensor

    def __init__(
        self,
        packed: Sequence[Array],
        rows: Sequence[int],
        columns: Sequence[int],
        device: torch.device,
        *,
        share_input: bool,
        share_scale: bool = False,
    ) -> None:
        super().__init__()
        self.rows, self.columns = list(rows), max(columns)
        signs_at = _starts([array.size for array in packed])
        columns_at, rows_at = _starts(columns), _starts(rows)
        members = [
            Member(
                signs_at=signs_at[i],
                rows=rows[i],
                columns=columns[i],
                planes=array.shape[1] if array.ndim == 4 else 1,
                x_at=0 if share_input else columns_at[i],
                in_scale_at=0 if share_scale else columns_at[i],
                y_at=rows_at[i],
            )
            for i, array in enumerate(packed)
        ]
        self.register_buffer("signs", _joined(packed, device))
        self.register_buffer("members", torch.tensor(members, device=device))

    def forward(
        self,
        x: Tensor,
        scales: tuple[Tensor | None, Tensor | None, Tensor | None],
        splits: int,
        dot_type: torch.dtype,
        out_type: torch.dtype,
    ) -> Tensor:
        """`scales` are the input's, the output's and the bias."""
        y: Tensor = ops.sign_product(
            x,
            self.signs,
            self.members,
            *scales,
            self.rows,
            self.columns,
            splits,
            dot_type,
            out_type,
        )
        return y


class LinearGroup(nn.Module):
    """Layers that share an input, in two launches: every Vᵀ, then every U."""

    s1: Tensor
    s2: Tensor
    bias: Tensor | None

    def __init__(self, group: Sequence[tuple[Layer, Parts]], device: torch.device) -> None:
        super().__init__()
        self._sizes = [(layer.stages, layer.rows) for layer, _ in group]
        staged = [
            (layer, stage | ({"bias": own["bias"]} if layer.bias and not index else {}))
            for layer, own in group
            for index, stage in enumerate(stages_of(layer, own))
        ]
        layers, parts = zip(*staged, strict=True)
        rows, columns, ranks = zip(
            *((m.rows, m.columns, m.stage_rank) for m in layers), strict=True
        )
        self.vt = _SignMatrices([p["vt"] for p in parts], ranks, columns, device, share_input=True)
        self.u = _SignMatrices([p["u"] for p in parts], rows, ranks, device, share_input=False)
        self.splits = ops.splits_for(sum(len(p["vt"]) for p in parts), columns[0])
        for name in ("s1", "s2"):
            self.register_buffer(name, _joined([p[name] for p in parts], device))
        biases = [p.get("bias", np.zeros(len(p["s1"]), np.float32)) for p in parts]
        self.register_buffer(
            "bias", _joined(biases, device) if any(m.bias for m in layers) else None
        )
        self._input: Tensor | None = None
        self._waiting: dict[int, Tensor] = {}

    def forward(self, x: Tensor) -> Tensor:
        """[..., columns] → [..., Σ rows]"""
        flat = x.reshape(1, -1, x.shape[-1])
        splits = self.splits if flat.shape[1] == 1 else 1
        middle = self.vt(flat, (self.s2, None, None), splits, x.dtype, torch.float32)
        y: Tensor = self.u(middle, (None, self.s1, self.bias), 1, x.dtype, x.dtype)
        return y.view(*x.shape[:-1], y.shape[-1])

    def output(self, index: int, x: Tensor) -> Tensor:
        """The first layer to be called runs them all; the others find their outputs waiting."""
        if self._input is not x or index not in self._waiting:
            self._waiting = dict(enumerate(self(x).split([n * m for n, m in self._sizes], -1)))
        y = self._waiting.pop(index)
        if self._sizes[index][0] > 1:
            y = y.unflatten(-1, self._sizes[index]).sum(-2)
        self._input = x if self._waiting else None
        return y


class _GroupMember(nn.Module):
    def __init__(self, group: LinearGroup, index: int) -> None:
        super().__init__()
        self.group, self.index = group, index

    def forward(self, x: Tensor) -> Tensor:
        return self.group.output(self.index, x)


class _LowBitHead(nn.Module):
    places: Tensor
    row_scale: Tensor
    column_scale: Tensor
    mean: Tensor

    def __init__(self, table: Table, parts: Parts, device: torch.device) -> None:
        super().__init__()
        grids = [(parts[planes], parts[scale]) for planes, scale, *_ in table.grids()]
        places = table_places(table, parts)
        planes, scales = zip(*grids, strict=True)
        rows, columns = [len(scale) for scale in scales], [table.columns] * len(grids)
        self.grids = _SignMatrices(
            planes, rows, columns, device, share_input=True, share_scale=True
        )
        self.register_buffer("places", _joined([places], device))
        self.register_buffer("row_scale", _joined(scales, device))
        for name in ("column_scale", "mean"):
            self.register_buffer(name, _joined([parts[name]], device))

    def forward(self, x: Tensor) -> Tensor:
        """Logits stay in FP32: BF16 cannot tell close ones apart."""
        scales = self.column_scale, self.row_scale, None
        both: Tensor = self.grids(x.reshape(1, -1, x.shape[-1]), scales, 1, x.dtype, torch.float32)
        logits = both[0].index_select(1, self.places).view(*x.shape[:-1], len(self.places))
        return logits + (x.float() * self.mean).sum(-1, keepdim=True)


class _LowBitLookup(nn.Module):
    def __init__(self, head: _LowBitHead, dtype: torch.dtype) -> None:
        super().__init__()
        self.head, self.dtype = head, dtype

    def forward(self, ids: Tensor) -> Tensor:
        head, grids = self.head, self.head.grids
        table = [
            grids.signs,
            grids.members,
            head.places,
            head.row_scale,
            head.column_scale,
            head.mean,
        ]
        rows: Tensor = ops.table_lookup(ids, table, self.dtype)
        return rows
