"""The bit layout of a sign matrix: tiles of 32 rows, interleaved byte by byte."""

import numpy as np
from numpy.typing import NDArray

from .sizes import ceil_div

TILE = 32


def padded(size: int) -> int:
    """Round up to whole tiles."""
    return ceil_div(size, TILE) * TILE


def packed_shape(rows: int, columns: int) -> tuple[int, int, int]:
    return padded(rows) // TILE, padded(columns) // 8, TILE


def pack_bits(bits: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """[..., rows, columns], True for +1 → [..., tiles, column bytes, 32]."""
    *lead, rows, columns = bits.shape
    margins = [(0, 0)] * len(lead) + [(0, padded(size) - size) for size in (rows, columns)]
    by_row = np.packbits(np.pad(bits, margins), axis=-1, bitorder="little")
    return np.ascontiguousarray(by_row.reshape(*lead, -1, TILE, by_row.shape[-1]).swapaxes(-1, -2))


def unpack_bits(packed: NDArray[np.uint8], rows: int, columns: int) -> NDArray[np.uint8]:
    """[..., tiles, column bytes, 32] → [..., rows, columns] of 0 and 1."""
    by_row = packed.swapaxes(-1, -2).reshape(*packed.shape[:-3], -1, packed.shape[-2])
    return np.unpackbits(by_row[..., :rows, :], axis=-1, count=columns, bitorder="little")


def unpack_planes(planes: NDArray[np.uint8], rows: int, columns: int) -> NDArray[np.uint8]:
    """[tiles, bits, column bytes, 32], lowest bit first → [rows, columns] of codes."""
    codes = np.zeros((rows, columns), np.uint8)
    for plane in range(planes.shape[1]):
        codes |= unpack_bits(planes[:, plane], rows, columns) << plane
    return codes
