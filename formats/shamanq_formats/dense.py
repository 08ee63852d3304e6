"""What the packed tensors mean, as dense FP32 matrices."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .dtypes import Array, to_float32
from .filters import filter_matrix, rotated
from .manifest import Filter, Layer, Table
from .signs import TILE, padded, unpack_bits, unpack_planes


def stages_of(layer: Layer, parts: Mapping[str, Array]) -> list[dict[str, Array]]:
    """Return each stage's u, vt, s1 and s2. In a stack of experts, each has a leading axis."""
    factors = {name: parts[name] for name in ("u", "vt", "s1", "s2")}
    if layer.stages <= 1:
        return [factors]
    return [
        {name: part[:, stage] if layer.experts else part[stage] for name, part in factors.items()}
        for stage in range(layer.stages)
    ]


def experts_of(layer: Layer, parts: Mapping[str, Array]) -> list[tuple[Layer, dict[str, Array]]]:
    """Return each layer of a stack of experts, with views of its tensors."""
    stacks: dict[str, Array | list[Array]] = dict(parts)
    if layer.filter:
        stacks["taps"] = [parts["taps"]] * layer.experts
        if layer.has_expert_rates:
            stacks["signs"] = np.split(parts["signs"], layer.filter.tiles(layer.rows).cumsum()[:-1])
    return [
        (layer.expert(index), {name: stack[index] for name, stack in stacks.items()})
        for index in range(layer.experts)
    ]


def dense_filtered(
    stored: Filter, parts: Mapping[str, Array], *, rotates_rows: bool
) -> NDArray[np.float32]:
    """Return the matrix [rows, columns] that filtered signs stand for."""
    s1 = to_float32(parts["s1"])
    s2 = to_float32(parts["s2"])
    dense = np.empty((padded(len(s1)), len(s2)), np.float32)
    for segment in stored.segments(len(s1)):
        first_tile = segment.first_sign // TILE
        tiles = parts["signs"][first_tile : first_tile + padded(segment.signs) // TILE]
        signs = _unpack_signs(tiles, segment.signs, padded(len(s2)))
        left = filter_matrix(segment.rows, segment.rate, parts["taps"][segment.rate - 1])
        if rotates_rows:
            left = rotated(left.T, stored.rotation).T
        values = left @ signs
        rows = slice(segment.first_row, segment.first_row + segment.rows)
        dense[rows] = rotated(values, stored.rotation)[:, : len(s2)] * s2
    return np.multiply(dense[: len(s1)], s1[:, None], out=dense[: len(s1)])


def dense_layer(layer: Layer, parts: Mapping[str, Array]) -> NDArray[np.float32]:
    """Return a layer's weight: [rows, columns], or [experts, rows, columns]."""
    if layer.filter and layer.experts:
        return np.stack([dense_layer(*expert) for expert in experts_of(layer, parts)])
    if layer.filter:
        return dense_filtered(layer.filter, parts, rotates_rows=True)
    expert_axis = [layer.experts] if layer.experts else []
    dense = np.zeros((*expert_axis, layer.rows, layer.columns), np.float32)
    for stage in stages_of(layer, parts):
        u = _unpack_signs(stage["u"], layer.rows, layer.stage_rank)
        vt = _unpack_signs(stage["vt"], layer.stage_rank, layer.columns)
        s1 = to_float32(stage["s1"])
        s2 = to_float32(stage["s2"])
        dense += s1[..., None] * (u @ vt) * s2[..., None, :]
    return dense


def table_places(table: Table, parts: Mapping[str, Array]) -> NDArray[np.int32]:
    """Return the stored row of each token. The rows of several grids are numbered in a row."""
    places = np.arange(table.rows, dtype=np.int32)
    if table.filter:
        places[np.argsort(~parts["row_rates"], kind="stable")] = places.copy()
    if table.tiers:
        places[np.argsort(parts["row_bits"], kind="stable")] = places.copy()
    if table.frequent_rows:
        places[parts["frequent_ids"]] = table.rows + np.arange(table.frequent_rows)
    return places


def dense_table(table: Table, parts: Mapping[str, Array]) -> NDArray[np.float32]:
    """Return an embedding or a head as [rows, columns]."""
    if table.bits == 16:
        return to_float32(parts["weight"])
    if table.filter:
        by_place = dense_filtered(table.filter, parts, rotates_rows=False)
        by_place += parts["mean"]
        return by_place[table_places(table, parts)]
    values = np.empty((table.rows, table.columns), np.float32)
    for planes, scale, _, bits in table.grids():
        rows: Array | slice = slice(None)
        if table.tiers:
            rows = parts["row_bits"] == bits
        elif planes == "frequent_planes":
            rows = parts["frequent_ids"]
        values[rows] = _grid(parts[planes], parts[scale], table.columns)
    values *= parts["column_scale"]
    values += parts["mean"]
    return values


def _unpack_signs(packed: Array, rows: int, columns: int) -> NDArray[np.float32]:
    return unpack_bits(packed, rows, columns).astype(np.float32) * 2 - 1


def _grid(planes: Array, scale: Array, columns: int) -> NDArray[np.float32]:
    levels = unpack_planes(planes, len(scale), columns).astype(np.float32)
    levels *= 2
    levels -= 2 ** planes.shape[1] - 1
    levels *= to_float32(scale)[:, None]
    return levels
