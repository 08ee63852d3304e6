"""What the packed tensors mean, as dense FP32 matrices."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from .dtypes import Array, to_float32
from .manifest import Layer, Table
from .signs import unpack_bits, unpack_planes


def dense_layer(layer: Layer, parts: Mapping[str, Array]) -> NDArray[np.float32]:
    """[rows, columns]"""
    u = unpack_bits(parts["u"], layer.rows, layer.rank).astype(np.float32) * 2 - 1
    vt = unpack_bits(parts["vt"], layer.rank, layer.columns).astype(np.float32) * 2 - 1
    return to_float32(parts["s1"])[:, None] * (u @ vt) * to_float32(parts["s2"])


def dense_table(table: Table, parts: Mapping[str, Array]) -> NDArray[np.float32]:
    """[rows, columns]"""
    if table.bits == 16:
        return to_float32(parts["weight"])
    values = _grid(parts["planes"], parts["row_scale"], table.columns)
    if table.frequent_rows:
        frequent = _grid(parts["frequent_planes"], parts["frequent_scale"], table.columns)
        values[parts["frequent_ids"]] = frequent
    values *= parts["column_scale"]
    values += parts["mean"]
    return values


def _grid(planes: Array, scale: Array, columns: int) -> NDArray[np.float32]:
    levels = unpack_planes(planes, len(scale), columns).astype(np.float32)
    levels *= 2
    levels -= 2 ** planes.shape[1] - 1
    levels *= to_float32(scale)[:, None]
    return levels
