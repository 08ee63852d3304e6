"""The size of the packed file, from shapes alone."""

import math
from dataclasses import replace

from shamanq_formats.dtypes import DTYPES
from shamanq_formats.manifest import Layer, Table

from ..models.structure import Structure

DEFAULT_TABLE_BITS = 4

_FREQUENT_SHARE = 20  # one row in this many is kept at 8 bits
_TOKENIZER_BYTES_PER_ROW = 14  # compressed


def table_at(table: Table, bits: int) -> Table:
    frequent = table.rows // _FREQUENT_SHARE if bits < 8 else 0
    return replace(table, bits=bits, frequent_rows=frequent)


def file_size(structure: Structure, layers: dict[str, Layer], table_bits: int) -> int:
    tables = [table_at(table, table_bits) for table in structure.tables.values()]
    records: list[Layer | Table] = [*layers.values(), *tables]
    specs = [spec for record in records for spec in record.tensors().values()]
    packed = sum(DTYPES[dtypes[0]].itemsize * math.prod(shape) for dtypes, shape in specs)
    replaced = sum(record.rows * record.columns for record in records)
    return (
        packed + 2 * (structure.parameters - replaced) + _TOKENIZER_BYTES_PER_ROW * tables[0].rows
    )
