"""The embedding and the head, on the product kernels."""

import triton
from torch import Tensor
from torch.nn import functional

from shamanq_formats.dense import table_places
from shamanq_formats.filters import SEGMENT
from shamanq_formats.manifest import Layer, Table

from ...kernels.triton import filtering, lookup
from ...kernels.triton.members import Member
from .device import Device, launch_options
from .filtered import FilteredLayers
from .launch import AS_IT_IS, FEW_TOKENS, Launch, Parts, starts_of


class DenseTable:
    def __init__(self, parts: Parts, on: Device) -> None:
        self._weight = on.take(parts["weight"]).to(on.dtype)

    def rows(self, ids: Tensor) -> Tensor:
        return functional.embedding(ids, self._weight).float()

    def logits(self, x: Tensor) -> Tensor:
        return functional.linear(x.to(self._weight.dtype), self._weight).float()


class GridTable:
    def __init__(self, table: Table, parts: Parts, on: Device) -> None:
        planes, scales, rows, bits = zip(*table.grids(), strict=True)
        self._places, self._mean = on.take(table_places(table, parts)), on.take(parts["mean"])
        self._scales = on.joined([parts[name] for name in scales]), on.take(parts["column_scale"])
        starts = zip(starts_of([parts[name].size for name in planes]), starts_of(rows), strict=True)
        members = [
            Member(signs_at, count, table.columns, own_bits, out_scale_at=rows_at, y_at=rows_at)
            for (signs_at, rows_at), count, own_bits in zip(starts, rows, bits, strict=True)
        ]
        signs = on.joined([parts[name] for name in planes])
        self._grids = Launch(members, signs, (self._scales[1], self._scales[0], None), on)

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


class FilteredTable:
    def __init__(self, table: Table, parts: Parts, on: Device) -> None:
        layer = Layer(table.rows, table.columns, 0, stages=0, filter=table.filter)
        self._matrix = FilteredLayers([(layer, parts)], [0], None, on, rotates_rows=False)
        self._places, self._mean = on.take(table_places(table, parts)), on.take(parts["mean"])

    def rows(self, ids: Tensor) -> Tensor:
        own, rows, columns = self._matrix, len(self._places), len(self._mean)
        y = self._mean.new_empty(*ids.shape, columns)
        filtering.filtered_lookup_kernel[ids.numel(), triton.cdiv(columns, SEGMENT)](
            *(ids.contiguous(), y, own.launch.signs, own.segments, own.taps, self._places),
            *(own.s1, own.s2, own.rotations, self._mean, rows, columns),
            **launch_options(),
        )
        return y

    def logits(self, x: Tensor) -> Tensor:
        """FP32 [tokens, columns] → [tokens, rows]"""
        self._matrix(x, AS_IT_IS, None, by_place := x.new_empty(len(x), len(self._places)), 0)
        return by_place.index_select(1, self._places).add_((x * self._mean).sum(1, keepdim=True))


def table_on(table: Table, parts: Parts, on: Device) -> DenseTable | GridTable | FilteredTable:
    if table.bits == 16:
        return DenseTable(parts, on)
    return (FilteredTable if table.filter else GridTable)(table, parts, on)
