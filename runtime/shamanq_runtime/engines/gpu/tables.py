"""The embedding and the head, on the product kernels."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from shamanq_formats.dense import table_places
from shamanq_formats.filters import PHASES, SEGMENT
from shamanq_formats.manifest import Table
from shamanq_formats.signs import TILE, padded

from ...kernels.triton import expand
from .dense import DenseLayer
from .device import Device, launch_options
from .inputs import InputForms, blocks_of
from .launch import PLAIN_TAPS, Joiner, Launch, Stored
from .layout import Matrix, Sum
from .products import Parts


class DenseTable:
    def __init__(self, parts: Parts, on: Device) -> None:
        self.logits = DenseLayer(on.take(parts["weight"]).to(on.dtype))

    def rows(self, ids: Tensor) -> Tensor:
        return functional.embedding(ids, self.logits.weight).float()


class LowBitTable:
    """Filtered signs, or grids of bit planes. Each grid's rows begin a new unit."""

    def __init__(self, table: Table, parts: Parts, on: Device) -> None:
        signs = Joiner()
        taps = Joiner(PLAIN_TAPS)
        scales = Joiner()
        sums = []
        if table.filter:
            signs.add(parts["signs"])
            scales.add(parts["s1"])
            at = taps.add(parts["taps"])
            matrix = Matrix(
                signs_at=0, columns=table.columns, block=0, filter=table.filter, taps_at=at
            )
            sums.append(Sum([matrix], table.rows))
        for planes, scale, rows, bits in table.grids():
            signs_at = signs.add(parts[planes])
            scale_at = scales.add(parts[scale])
            matrices = [
                Matrix(
                    signs_at=signs_at + plane * padded(table.columns) // 8 * TILE,
                    columns=table.columns,
                    block=0,
                    planes=bits,
                    taps_at=plane * PHASES,
                    scale_at=scale_at,
                )
                for plane in range(bits)
            ]
            first_output = SEGMENT * sum(blocks_of(earlier.rows) for earlier in sums)
            sums.append(Sum(matrices, rows, first_output))
        stored = Stored(*(on.joined(part.arrays) for part in (signs, taps, scales)))
        self._launch = Launch(sums, stored, on)
        places = np.concatenate([grid.y_at + np.arange(grid.rows) for grid in sums])
        self._places = on.take(places[table_places(table, parts)].astype(np.int32))
        column_scale = parts["s2" if table.filter else "column_scale"]
        self._column_scale = on.take(column_scale).float()
        self._rotation = table.filter.rotation if table.filter else 0
        self._input = InputForms([(column_scale[None], self._rotation)], on)
        self._mean = DenseLayer(on.take(parts["mean"])[None])

    def rows(self, ids: Tensor) -> Tensor:
        launch, columns = self._launch, self._input.columns
        y = self._column_scale.new_empty(*ids.shape, columns)
        stored = launch.stored
        expand.lookup_kernel[ids.numel(), blocks_of(columns)](
            ids=ids.contiguous(),
            y=y,
            places=self._places,
            signs=stored.signs,
            units=launch.units,
            terms=launch.terms,
            taps=stored.taps,
            row_scale=stored.scales,
            column_scale=self._column_scale,
            mean=self._mean.weight,
            rows=len(self._places),
            columns=columns,
            rotation=self._rotation,
            **launch_options(),
        )
        return y

    def logits(self, x: Tensor) -> Tensor:
        """FP32 [tokens, columns] → [tokens, rows]"""
        by_place = x.new_empty(len(x), self._launch.units.shape[1] * SEGMENT)
        self._launch(self._input.prepare(x), None, None, (by_place, 0), None)
        return by_place.index_select(1, self._places).add_(self._mean(x))


def table_on(table: Table, parts: Parts, on: Device) -> DenseTable | LowBitTable:
    return DenseTable(parts, on) if table.bits == 16 else LowBitTable(table, parts, on)
