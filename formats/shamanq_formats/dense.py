"""What the packed tensors mean, as dense FP32 matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dtypes import Array, to_float32
from .filters import filter_matrix, rotated
from .manifest import Filter, Layer, Table
from .signs import TILE, padded, unpack_bits, unpack_planes


def stages_of(layer: Layer, parts: Mapping[str, Array]) -> list[dict[str, Array]]:
    """Each stage's u, vt, s1 and s2, with their dimension of experts if they have one."""
    lead: tuple[Any, ...] = (slice(None),) * bool(layer.experts)
    places = [(*lead, stage) for stage in range(layer.stages)] if layer.stages > 1 else [lead]
    return [{name: parts[name][place] for name in ("u", "vt", "s1", "s2")} for place in places]


def expert_parts(parts: Mapping[str, Array], expert: int) -> dict[str, Array]:
    """Return the tensors of one layer in a stack of experts."""
    return {name: part if name == "taps" else part[expert] for name, part in parts.items()}


def dense_filtered(
    stored: Filter, parts: Mapping[str, Array], *, rotates_rows: bool
) -> NDArray[np.float32]:
    """[rows, columns]"""
    s1, s2 = to_float32(parts["s1"]), to_float32(parts["s2"])
    dense = np.empty((padded(len(s1)), len(s2)), np.float32)
    for segment in stored.segments(len(s1)):
        tiles = parts["signs"][segment.first_sign // TILE :][: padded(segment.signs) // TILE]
        signs = unpack_bits(tiles, segment.signs, padded(len(s2))).astype(np.float32) * 2 - 1
        left = filter_matrix(segment.rows, segment.rate, parts["taps"][segment.rate - 1])
        values = (rotated(left.T, stored.rotation).T if rotates_rows else left) @ signs
        rows = slice(segment.first_row, segment.first_row + segment.rows)
        dense[rows] = rotated(values, stored.rotation)[:, : len(s2)] * s2
    return np.multiply(dense[: len(s1)], s1[:, None], out=dense[: len(s1)])


def dense_layer(layer: Layer, parts: Mapping[str, Array]) -> NDArray[np.float32]:
    """[rows, columns], or [experts, rows, columns]"""
    if layer.filter:
        each = [expert_parts(parts, expert) for expert in range(layer.experts)] or [{**parts}]
        matrices = [dense_filtered(layer.filter, one, rotates_rows=True) for one in each]
        return np.stack(matrices) if layer.experts else matrices[0]
    dense = np.zeros(
        (*[layer.experts] * bool(layer.experts), layer.rows, layer.columns), np.float32
    )
    for stage in stages_of(layer, parts):
        u = unpack_bits(stage["u"], layer.rows, layer.stage_rank).astype(np.float32) * 2 - 1
        vt = unpack_bits(stage["vt"], layer.stage_rank, layer.columns).astype(np.float32) * 2 - 1
        s1, s2 = to_float32(stage["s1"]), to_float32(stage["s2"])
        dense += s1[..., None] * (u @ vt) * s2[..., None, :]
    return dense


def table_places(table: Table, parts: Mapping[str, Array]) -> NDArray[np.int32]:
    """For each token, its row among those that are stored: the filter's, or all grids' in order."""
    places = np.arange(table.rows, dtype=np.int32)
    if table.filter:
        places[np.argsort(~parts["row_rates"], kind="stable")] = places.copy()
    if table.tiers:
        places[np.argsort(parts["row_bits"], kind="stable")] = places.copy()
    if table.frequent_rows:
        places[parts["frequent_ids"]] = table.rows + np.arange(table.frequent_rows)
    return places


def dense_table(table: Table, parts: Mapping[str, Array]) -> NDArray[np.float32]:
    """[rows, columns]"""
    if table.bits == 16:
        return to_float32(parts["weight"])
    if table.filter:
        by_place = dense_filtered(table.filter, parts, rotates_rows=False)
        by_place += parts["mean"]
        return by_place[table_places(table, parts)]
    values = np.empty((table.rows, table.columns), np.float32)
    for planes, scale, _, bits in table.grids():
        ids: Array | slice = parts["frequent_ids"] if planes == "frequent_planes" else slice(None)
        rows = parts["row_bits"] == bits if table.tiers else ids
        values[rows] = _grid(parts[planes], parts[scale], table.columns)
    values *= parts["column_scale"]
    values += parts["mean"]
    return values


def _grid(planes: Array, scale: Array, columns: int) -> NDArray[np.float32]:
    levels = unpack_planes(planes, len(scale), columns).astype(np.float32)
    levels *= 2
    levels -= 2 ** planes.shape[1] - 1
    levels *= to_float32(scale)[:, None]
    return levels
