"""The size of the packed file from shapes alone, and the bits that a given size allows."""

import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import replace

from shamanq_formats import ShamanQError
from shamanq_formats.dtypes import DTYPES
from shamanq_formats.manifest import MOST_ROW_BITS, Layer, Table

from ..method import ranks
from ..method.packed_tables import flat, tiered_bytes
from ..models.structure import Structure
from ..models.teacher import Config, portable
from ..recipe.settings import Recipe
from ..sizes import format_size

DEFAULT_TABLE_BITS = 4

_TOKENIZER_BYTES_PER_ROW = 14  # compressed
_HEADER_BYTES = 8000  # the recipe and the training curves
_TENSOR_BYTES = 165  # of the header, besides the tensor's name, which stands there twice
_TIERED_TENSORS = 3 + 2 * MOST_ROW_BITS
_FEWEST_TABLE_BITS = 2.1  # below this, rows of one bit come in, and those cost much


def file_size(structure: Structure, layers: Mapping[str, Layer], recipe: Recipe) -> int:
    """As a plain `pack` makes it."""
    tables = structure.tables.values()
    if recipe.table_bits:
        size = sum(tiered_bytes(table, recipe.table_bits) for table in tables)
    else:
        size = sum(_stored_bytes(flat(table, DEFAULT_TABLE_BITS)) for table in tables)
    size += sum(_stored_bytes(replace(layer, bias=False)) for layer in layers.values())
    return size + _fixed_bytes(structure) + _tokenizer_bytes(structure, None)


def result_size(structure: Structure, layers: Mapping[str, Layer]) -> int:
    """With 16-bit tables."""
    records: list[Layer | Table] = [*layers.values(), *structure.tables.values()]
    return sum(map(_stored_bytes, records)) + _fixed_bytes(structure)


def within_size(
    recipe: Recipe, structure: Structure, config: Config, assets: Mapping[str, str] | None
) -> Recipe:
    """Divide `size` between tables and layers. With no `assets`, the tokenizer is estimated."""
    shapes, tables = structure.padded_shapes, structure.tables.values()
    weights = sum(shape.weights for shape in shapes.values())
    share = sum(table.rows * table.columns for table in tables) / weights
    fixed = _fixed_bytes(structure) + _tokenizer_bytes(structure, assets)
    fixed += len(json.dumps(json.dumps(portable(config))))

    def size_at(bits: float) -> float:
        table_bits = recipe.table_bits or _table_bits_beside(bits, share)
        return fixed + bits * weights / 8 + sum(tiered_bytes(t, table_bits) for t in tables)

    lowest = ranks.total_bits(shapes, dict.fromkeys(shapes, ranks.STEP)) / weights
    fitting = [n / 1000 for n in range(math.ceil(1000 * lowest), 8001)]
    fitting = [bits for bits in fitting if size_at(bits) <= recipe.size]
    if not fitting:
        least = math.ceil(size_at(lowest + 0.001))
        raise ShamanQError(
            f"--size {format_size(recipe.size)} is less than the tables, the tokenizer and the "
            f"smallest layers cost. The smallest file of this model has {least:,} bytes."
        )
    table_bits = recipe.table_bits or _table_bits_beside(fitting[-1], share)
    return replace(recipe, bits=fitting[-1], table_bits=table_bits)


def _table_bits_beside(layer_bits: float, share: float) -> float:
    """Where a byte gains the same in both. `share` is the tables' values over the layers' weights.

    A bit divides the tables' KL by about 3.5 and the layers' by 3, and neither grows with its
    number of values, so the larger part gets fewer bits for each.
    """
    bits = 0.8 * layer_bits - math.log(share, 3.5) - 0.75
    return round(min(max(bits, _FEWEST_TABLE_BITS), MOST_ROW_BITS), 3)


def _stored_bytes(record: Layer | Table) -> int:
    specs = record.tensors().values()
    return sum(DTYPES[dtypes[0]].itemsize * math.prod(shape) for dtypes, shape in specs)


def _fixed_bytes(structure: Structure) -> int:
    """The header, the biases and all other parameters."""
    tensors = {name: 5 + layer.bias for name, layer in structure.layers.items()}  # with its record
    tensors |= dict.fromkeys(structure.tables, _TIERED_TENSORS) | dict.fromkeys(structure.plain, 1)
    header = sum(count * (_TENSOR_BYTES + 2 * len(name)) for name, count in tensors.items())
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
