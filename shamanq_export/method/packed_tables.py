"""A token table as the tensors of a file, and what those cost."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from shamanq_formats.dense import dense_table
from shamanq_formats.dtypes import Array
from shamanq_formats.manifest import MOST_ROW_BITS, SCALE_BITS, Table
from shamanq_formats.signs import TILE, pack_planes, padded

from . import tables

FLAT_BITS = (16, 8, 4)  # these keep to format version 1; any other budget gets tiers

_FREQUENT_SHARE = 20  # in a flat table, one row in this many is kept at 8 bits


def flat(table: Table, bits: int) -> Table:
    frequent = table.rows // _FREQUENT_SHARE if bits < 8 else 0
    return replace(table, bits=bits, frequent_rows=frequent)


def tiered_bytes(table: Table, bits: float) -> int:
    """The most that tiers take under a budget of `bits` for each value, all told."""
    return math.ceil((_overhead(table) + _code_bits(table, bits) * _padded_values(table)) / 8)


def packed_table(
    weight: Tensor, bits: float, statistics: Mapping[str, Tensor], *, tiered: bool, is_head: bool
) -> tuple[Table, dict[str, Array]]:
    table, frequencies = Table(*weight.shape), statistics["frequencies"][: len(weight)]
    mean, column_scale, values = tables.standardize(weight)
    feedback = tables.feedback_for(statistics["moment"], column_scale) if is_head else None
    parts: dict[str, Array] = {"mean": mean.numpy(), "column_scale": column_scale.numpy()}
    members: list[Tensor | slice]
    if tiered:
        importance = tables.importance_of(values, frequencies)
        row_bits = tables.bits_by_row(importance, _code_bits(table, bits))
        table, parts["row_bits"] = with_tiers(table, bits, row_bits.numpy()), row_bits.numpy()
        members = [row_bits == own for *_, own in table.grids()]
    else:
        table = flat(table, int(bits))
        ids = frequencies.topk(table.frequent_rows).indices.sort().values
        parts |= {"frequent_ids": ids.numpy().astype(np.int32)} if len(ids) else {}
        members = [slice(None), ids]
    for (planes, scale, _, own), rows in zip(table.grids(), members, strict=False):
        grid = tables.round_rows(values[rows], own, feedback)
        parts[planes], parts[scale] = pack_planes(grid.codes.numpy(), own), grid.scale.numpy()
    return table, parts


def with_tiers(table: Table, bits: float, row_bits: Array) -> Table:
    tiers = tuple(np.bincount(row_bits)[1:].tolist())
    return Table(table.rows, table.columns, math.ceil(bits), tiers=tiers)


def restored_weight(table: Table, parts: Mapping[str, Array]) -> Tensor:
    return torch.from_numpy(dense_table(table, parts))


def _code_bits(table: Table, bits: float) -> float:
    """What is left for the codes. A tiny table is mostly overhead, and then goes over."""
    left = (bits * table.rows * table.columns - _overhead(table)) / _padded_values(table)
    return max(left, bits - 0.25, 1.0)


def _overhead(table: Table) -> int:
    """Each row's scale and width, the columns' mean and scale, and every grid's last tile."""
    planes = MOST_ROW_BITS * (MOST_ROW_BITS + 1) // 2
    padding = (TILE - 1) * planes * padded(table.columns)
    return table.rows * (SCALE_BITS + 8) + 64 * table.columns + padding


def _padded_values(table: Table) -> int:
    return table.rows * padded(table.columns)
