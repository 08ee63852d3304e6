"""The size of the packed file from shapes alone, and the bits that a given size allows."""

import bisect
import json
import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace

from shamanq_formats import ShamanQError
from shamanq_formats.dtypes import DTYPES
from shamanq_formats.filters import PHASES, SEGMENT
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.reader import PackedFile
from shamanq_formats.signs import padded
from shamanq_formats.sizes import format_size

from ..fitting.allocation import expected_table_bits
from ..method import ranks
from ..method.codes import RATES, taps_by_rate
from ..method.tables import overhead_bits, sign_bits
from ..models.structure import Structure
from ..models.teacher import Config, portable
from ..recipe.settings import Recipe

DEFAULT_TABLE_BITS = 4

_TOKENIZER_BYTES_PER_ROW = 14  # compressed
_HEADER_BYTES = 8000  # the recipe and the training curves
_TENSOR_BYTES = 165  # of the header, besides the tensor's name, which stands there twice
_LAYER_TENSORS, _TABLE_TENSORS = 5, 7  # with the record, which may hold a filter
_RATE_BYTES = 3


def file_size(structure: Structure, layers: Mapping[str, Layer], recipe: Recipe) -> int:
    """Estimate the file that a plain `pack` makes."""
    bits = expected_table_bits(recipe) if recipe.has_tables else DEFAULT_TABLE_BITS
    size = sum(_table_bytes(table, bits) for table in structure.tables.values())
    size += sum(_stored_bytes(replace(layer, bias=False)) for layer in layers.values())
    return size + _fixed_bytes(structure) + _tokenizer_bytes(structure, None)


def result_size(structure: Structure, layers: Mapping[str, Layer]) -> int:
    """With 16-bit tables."""
    records: list[Layer | Table] = [*layers.values(), *structure.tables.values()]
    return sum(map(_stored_bytes, records)) + _fixed_bytes(structure)


def size_by_bits(
    recipe: Recipe, structure: Structure, config: Config, assets: Mapping[str, str] | None
) -> Callable[[float], float]:
    """Return the file's size as a function of the bits. Without `assets`, they are estimated."""
    weights = sum(shape.weights for shape in structure.padded_shapes.values())
    fixed = _fixed_bytes(structure) + _tokenizer_bytes(structure, assets)
    fixed += len(json.dumps(json.dumps(portable(config))))

    def size(bits: float) -> float:
        table_bits = expected_table_bits(replace(recipe, bits=bits))
        tables = sum(_table_bytes(table, table_bits) for table in structure.tables.values())
        return fixed + bits * weights / 8 + tables

    return size


def within_size(recipe: Recipe, structure: Structure, size_at: Callable[[float], float]) -> Recipe:
    """Find the bits that fill the recipe's `size`."""
    shapes = structure.padded_shapes
    weights = sum(shape.weights for shape in shapes.values())
    lowest = ranks.total_bits(shapes, dict.fromkeys(shapes, ranks.STEP)) / weights
    budgets = [n / 1000 for n in range(math.ceil(1000 * lowest), 8001)]
    fitting = budgets[: bisect.bisect(budgets, float(recipe.size), key=size_at)]
    if not fitting:
        least = math.ceil(size_at(lowest + 0.001))
        raise ShamanQError(
            f"--size {format_size(recipe.size)} is less than the embedding, the head, the "
            f"tokenizer and the smallest layers cost. "
            f"The smallest file of this model has {least:,} bytes."
        )
    return replace(recipe, bits=fitting[-1])


def table_bits_within(file: PackedFile, size: int) -> float:
    """Find the bits at which new tables bring a file to `size`."""
    tables = file.manifest.tables
    room = size - file.size + sum(a.nbytes for name in tables for a in file.parts(name).values())
    room -= _HEADER_BYTES // 2 + sum(
        _header_bytes(n, _TABLE_TENSORS, t.rows) for n, t in tables.items()
    )
    room -= taps_by_rate().nbytes * (1 + sum(bool(table.filter) for table in tables.values()))
    budgets = [n / 100 for n in range(150, 801)]
    sizes = [sum(_table_bytes(table, bits) for table in tables.values()) for bits in budgets]
    return budgets[max(bisect.bisect(sizes, room) - 1, 0)]


def _table_bytes(table: Table, bits: float) -> int:
    fewest, most = (
        padded(padded(table.rows) * rate // PHASES) * padded(table.columns)
        for rate in (RATES[0], RATES[-1])
    )
    return math.ceil((min(max(sign_bits(table, bits), fewest), most) + overhead_bits(table)) / 8)


def _stored_bytes(record: Layer | Table) -> int:
    specs = [spec for part, spec in record.tensors().items() if part != "taps"]
    return sum(DTYPES[dtypes[0]].itemsize * math.prod(shape) for dtypes, shape in specs)


def _header_bytes(name: str, tensors: int, rows: int = 0) -> int:
    return tensors * (_TENSOR_BYTES + 2 * len(name)) + _RATE_BYTES * -(-rows // SEGMENT)


def _fixed_bytes(structure: Structure) -> int:
    """The header, the biases and all other parameters."""
    layers, tables = structure.layers.items(), structure.tables.items()
    header = sum(_header_bytes(n, _LAYER_TENSORS + a.bias, a.shape.rows) for n, a in layers)
    header += sum(_header_bytes(name, _TABLE_TENSORS, table.rows) for name, table in tables)
    header += sum(_header_bytes(name, 1) for name in structure.plain) + taps_by_rate().nbytes
    biases = sum(
        4 * layer.shape.copies * layer.shape.rows
        for layer in structure.layers.values()
        if layer.bias
    )
    plain = sum(math.prod(s) * (2 if len(s) == 2 else 4) for s in structure.plain.values())
    return _HEADER_BYTES + header + biases + plain


def _tokenizer_bytes(structure: Structure, assets: Mapping[str, str] | None) -> int:
    if assets is None:
        return _TOKENIZER_BYTES_PER_ROW * next(iter(structure.tables.values())).rows
    return sum(len(zlib.compress(text.encode(), 9)) for text in assets.values())
