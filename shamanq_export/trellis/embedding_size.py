"""What an embedding or a head takes as filtered signs. Bits here are for each of its values."""

from shamanq_formats.manifest import SCALE_BITS, Table

DEFAULT_TABLE_BITS = 4  # in a file whose run did not quantize them

_FEWEST_EXPECTED_BITS = 1.6
_MOST_EXPECTED_BITS = 6.0


def expected_bits(table_bits: float, layer_bits: float) -> float:
    """Return their bits before any measurement: those that were asked for, or about the layers'."""
    return table_bits or min(max(layer_bits, _FEWEST_EXPECTED_BITS), _MOST_EXPECTED_BITS)


def overhead_bits(table: Table) -> int:
    """Count all but the signs. A row has a scale and a rate, and a column a scale and a mean."""
    return table.rows * (SCALE_BITS + 8) + table.columns * (SCALE_BITS + 32)


def sign_budget(table: Table, bits: float) -> float:
    """Return the bits that are left for the signs. A tiny table may go a little over its budget."""
    values = table.rows * table.columns
    return max(bits * values - overhead_bits(table), (bits - 0.25) * values)
