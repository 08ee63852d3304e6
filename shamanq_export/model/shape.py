"""The size of a linear layer, and what it costs as factors."""

from collections.abc import Mapping
from dataclasses import dataclass

from shamanq_formats.manifest import SCALE_BITS


@dataclass(frozen=True, slots=True)
class Shape:
    rows: int  # outputs
    columns: int  # inputs
    copies: int = 1  # experts, which all get one rank

    @property
    def weights(self) -> int:
        return self.copies * self.rows * self.columns

    @property
    def edges(self) -> int:
        """The rows and columns together. Each has one scale, and one sign for each unit of rank."""
        return self.copies * (self.rows + self.columns)

    def bits_at_rank(self, rank: int) -> int:
        return (rank + SCALE_BITS) * self.edges

    def rank_at_bits(self, bits_per_weight: float) -> float:
        return bits_per_weight * self.weights / self.edges - SCALE_BITS


Shapes = Mapping[str, Shape]
