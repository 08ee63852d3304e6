"""The size of the packed file from shapes alone, and the bits that a given size allows."""

import json
import math
import zlib
from bisect import bisect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_formats.dtypes import DTYPES
from shamanq_formats.filters import PHASES, SEGMENT
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.reader import PackedFile
from shamanq_formats.signs import padded
from shamanq_formats.sizes import ceil_div, format_size

from ..allocate.layers import RATE_BYTES
from ..allocate.ranks import lowest_budget
from ..config.settings import BudgetSettings
from ..model.origin import portable
from ..model.structure import Structure
from ..model.teacher import Teacher
from ..trellis.codes import RATES, taps_by_rate
from ..trellis.embedding_size import DEFAULT_TABLE_BITS, expected_bits, overhead_bits, sign_budget

FEWEST_TABLE_BITS = 1.5

_TOKENIZER_BYTES_PER_TOKEN = 14  # compressed
_MANIFEST_BYTES = 8000  # the recipe, the training curves, and a generation config of usual size
_USUAL_GENERATION_BYTES = 1000
_ENTRY_BYTES = 165  # of a tensor's entry in the header, without its name, which stands there twice
# The entries of a layer and of an embedding. Each one's record counts as one.
_LAYER_ENTRIES = 5
_EMBEDDING_ENTRIES = 7


def file_size(structure: Structure, layers: Mapping[str, Layer], budget: BudgetSettings) -> int:
    """Estimate the size of the file that a plain `pack` makes."""
    bits: float = DEFAULT_TABLE_BITS
    if budget.includes_embeddings:
        bits = expected_bits(budget.table_bits, budget.bits)
    size = _embedding_bytes(structure.embeddings, bits)
    size += sum(_stored_bytes(replace(layer, bias=False)) for layer in layers.values())
    return size + _fixed_bytes(structure) + _tokenizer_bytes(structure, None)


def result_size(structure: Structure, layers: Mapping[str, Layer]) -> int:
    """Estimate the size of a run's result, whose embedding and head have 16 bits."""
    records: list[Layer | Table] = [*layers.values(), *structure.embeddings.values()]
    return sum(map(_stored_bytes, records)) + _fixed_bytes(structure)


def size_by_bits(
    table_bits: float, teacher: Teacher, assets: Mapping[str, str] | None
) -> Callable[[float], float]:
    """Return the file's size as a function of the layers' bits.

    Without `assets`, the tokenizer's bytes are estimated.
    """
    structure = teacher.structure
    weights = sum(shape.weights for shape in structure.padded_shapes.values())
    fixed = _fixed_bytes(structure) + _tokenizer_bytes(structure, assets)
    fixed += _bytes_in_header(portable(teacher.config))
    generation_bytes = _bytes_in_header(teacher.read_generation_settings())
    fixed += max(generation_bytes - _USUAL_GENERATION_BYTES, 0)

    def size_at(bits: float) -> float:
        embeddings = _embedding_bytes(structure.embeddings, expected_bits(table_bits, bits))
        return fixed + bits * weights / 8 + embeddings

    return size_at


def bits_within_size(size: int, structure: Structure, size_at: Callable[[float], float]) -> float:
    """Return the most bits, to three decimals, at which the file takes at most `size` bytes."""
    lowest = lowest_budget(structure.padded_shapes)
    candidates = [thousandths / 1000 for thousandths in range(math.ceil(1000 * lowest), 8001)]
    fitting = bisect(candidates, float(size), key=size_at)
    if not fitting:
        smallest = math.ceil(size_at(lowest + 0.001))
        raise ShamanQError(
            f"--size {format_size(size)} is less than the embedding, the head, the "
            f"tokenizer and the smallest layers cost. "
            f"The smallest file of this model has {smallest:,} bytes."
        )
    return candidates[fitting - 1]


def table_bits_for(budget: BudgetSettings, file: PackedFile) -> float:
    """Return the bits that a recipe gives a new embedding and head beside a file's layers."""
    if budget.table_bits:
        return budget.table_bits
    if not budget.size:
        return DEFAULT_TABLE_BITS
    tables = file.manifest.tables
    room = budget.size - file.size - _MANIFEST_BYTES // 2 - taps_by_rate().nbytes
    for name, table in tables.items():
        room += sum(array.nbytes for part, array in file.parts(name).items() if part != "taps")
        room -= _header_bytes(name, _EMBEDDING_ENTRIES, table.rows)
    candidates = [hundredths / 100 for hundredths in range(int(100 * FEWEST_TABLE_BITS), 801)]
    fitting = bisect(candidates, room, key=lambda bits: _embedding_bytes(tables, bits))
    return candidates[max(fitting - 1, 0)]


def _embedding_bytes(tables: Mapping[str, Table], bits: float) -> int:
    total = 0
    for table in tables.values():
        fewest = _signs_at_rate(table, RATES[0])
        most = _signs_at_rate(table, RATES[-1])
        signs = min(max(sign_budget(table, bits), fewest), most)
        total += math.ceil((signs + overhead_bits(table)) / 8)
    return total


def _signs_at_rate(table: Table, rate: int) -> int:
    return padded(padded(table.rows) * rate // PHASES) * padded(table.columns)


def _stored_bytes(record: Layer | Table) -> int:
    specs = [spec for part, spec in record.tensors().items() if part != "taps"]
    return sum(DTYPES[dtypes[0]].itemsize * math.prod(shape) for dtypes, shape in specs)


def _bytes_in_header(settings: Mapping[str, Any]) -> int:
    text = json.dumps(settings, separators=(",", ":"))
    return len(json.dumps(text))  # the manifest is JSON within the JSON header


def _header_bytes(name: str, entries: int, rows: int = 0) -> int:
    return entries * (_ENTRY_BYTES + 2 * len(name)) + RATE_BYTES * ceil_div(rows, SEGMENT)


def _fixed_bytes(structure: Structure) -> int:
    """Count what does not depend on the bits: the header, the taps, and unquantized parameters."""
    total = _MANIFEST_BYTES + taps_by_rate().nbytes
    for name, layer in structure.layers.items():
        entries = _LAYER_ENTRIES + 1 if layer.bias else _LAYER_ENTRIES
        total += _header_bytes(name, entries, layer.shape.rows)
        if layer.bias:
            total += 4 * layer.shape.copies * layer.shape.rows
    for name, table in structure.embeddings.items():
        total += _header_bytes(name, _EMBEDDING_ENTRIES, table.rows)
    for name, shape in structure.plain.items():
        value_bytes = 2 if len(shape) == 2 else 4
        total += _header_bytes(name, 1) + value_bytes * math.prod(shape)
    return total


def _tokenizer_bytes(structure: Structure, assets: Mapping[str, str] | None) -> int:
    if assets is None:
        return _TOKENIZER_BYTES_PER_TOKEN * next(iter(structure.embeddings.values())).rows
    return sum(len(zlib.compress(text.encode(), 9)) for text in assets.values())
