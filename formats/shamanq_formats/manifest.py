"""What a file says about itself, and the tensors that follow from it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .filters import MOST_RATE, PHASES, Segment, segment_sizes, segments_of
from .signs import TILE, packed_shape

FORMAT_NAME = "sqpk"
FORMAT_VERSION = 4  # the newest that is read
USUAL_VERSION = 3  # of a new file that needs nothing of a later one
TABLE_BITS = (16, 8, 4, 3, 2)
FREQUENT_BITS = 8
MOST_STAGES = 8
MOST_ROW_BITS = 8
SCALE_BITS = 16
ASSET_PREFIX = "asset:"
TAPS_PREFIX = "taps:"

# The element types that a tensor may have, and its shape.
TensorSpec = tuple[tuple[str, ...], tuple[int, ...]]
_Part = TypeVar("_Part")


@dataclass(frozen=True, slots=True)
class Filter:
    """How a matrix is stored as filtered signs: diag(s1) · H · F · S · H · diag(s2)."""

    # Of each segment, in signs for four weights. A stack has one list for all of its experts, or
    # one for each, end to end.
    rates: tuple[int, ...]
    rotation: int  # the largest Hadamard block
    length: int  # the number of taps for one output
    taps: str  # the name of the tensor that holds them, which many matrices share

    def segments(self, rows: int) -> list[Segment]:
        return segments_of(segment_sizes(rows), self.rates)

    def signs_by_segment(self, rows: int) -> NDArray[np.int64]:
        """Return how many signs each segment has in a column: [lists of rates, segments]."""
        sizes = np.array(segment_sizes(rows), np.int64)
        return np.array(self.rates, np.int64).reshape(-1, len(sizes)) * sizes // PHASES

    def tiles(self, rows: int) -> NDArray[np.int64]:
        """Return how many tiles of signs each list of rates takes."""
        tiles: NDArray[np.int64] = ((self.signs_by_segment(rows) + TILE - 1) // TILE).sum(axis=1)
        return tiles

    def tensors(self, rows: int, columns: int, *experts: int) -> dict[str, TensorSpec]:
        tiles = self.tiles(rows)
        leading = experts if len(tiles) == 1 else ()  # unequal experts lie end to end
        return {
            "signs": (("U8",), (*leading, *packed_shape(TILE * int(tiles.sum()), columns))),
            "s1": (("F16",), (*experts, rows)),
            "s2": (("F16",), (*experts, columns)),
            "taps": (("F32",), (MOST_RATE, PHASES, self.length)),
        }


@dataclass(frozen=True, slots=True)
class Layer:
    """A linear layer [rows, columns]: filtered signs, or sign factors.

    Factors are diag(s1) · U · Vᵀ · diag(s2). Files of version 2 may hold a sum of several such
    products, each of which is called a stage.
    """

    rows: int
    columns: int
    rank: int  # summed over the stages; 0 for filtered signs
    bias: bool = False
    transposed: bool = False  # the source model keeps this weight as [columns, rows]
    error: float | None = None  # relative, under the layer's Hessians, before any tuning
    stages: int = 1  # 0 for filtered signs
    experts: int = 0  # the layers in a stack of experts, or 0 for a plain layer
    filter: Filter | None = None

    @property
    def stage_rank(self) -> int:
        return self.rank // max(self.stages, 1)

    @property
    def is_packed(self) -> bool:
        """False for a dense matrix, which the engines also describe as a Layer."""
        return bool(self.stages or self.filter)

    @property
    def has_expert_rates(self) -> bool:
        """Whether it is a stack in which each expert has rates of its own."""
        return self.filter is not None and len(self.filter.rates) > len(segment_sizes(self.rows))

    def expert(self, index: int) -> "Layer":
        """Return one layer of a stack. A plain layer is its own only expert."""
        if not (self.filter and self.has_expert_rates):
            return replace(self, experts=0)
        count = len(self.filter.rates) // self.experts
        rates = self.filter.rates[index * count : (index + 1) * count]
        return replace(self, experts=0, filter=replace(self.filter, rates=rates))

    @property
    def weights(self) -> int:
        return max(self.experts, 1) * self.rows * self.columns

    @property
    def bits(self) -> int:
        copies = max(self.experts, 1)
        rows_and_columns = self.rows + self.columns
        if not self.filter:
            return copies * rows_and_columns * (self.rank + SCALE_BITS * self.stages)
        signs = self.filter.signs_by_segment(self.rows)
        all_signs = int(signs.sum()) * copies // len(signs)
        return all_signs * self.columns + copies * SCALE_BITS * rows_and_columns

    def tensors(self) -> dict[str, TensorSpec]:
        experts = (self.experts,) if self.experts else ()
        leading = (*experts, self.stages) if self.stages > 1 else experts
        specs: dict[str, TensorSpec]
        if self.filter:
            specs = self.filter.tensors(self.rows, self.columns, *experts)
        else:
            specs = {
                "u": (("U8",), (*leading, *packed_shape(self.rows, self.stage_rank))),
                "vt": (("U8",), (*leading, *packed_shape(self.stage_rank, self.columns))),
                "s1": (("F16",), (*leading, self.rows)),
                "s2": (("F16",), (*leading, self.columns)),
            }
        if self.bias:
            specs["bias"] = (("F32",), (*experts, self.rows))
        return specs


@dataclass(frozen=True, slots=True)
class Table:
    """An embedding or a head, with a row for each token: dense, filtered signs, or grids."""

    rows: int
    columns: int
    bits: int = 16  # with tiers or a filter, only what was asked for, rounded up
    frequent_rows: int = 0  # rows that are stored again at FREQUENT_BITS
    tiers: tuple[int, ...] = ()  # if any, how many rows have 1 bit, 2 bits and so on
    filter: Filter | None = None

    def grids(self) -> list[tuple[str, str, int, int]]:
        """Return the names of each grid's planes and scales, its rows and its bits.

        A grid is a uniformly rounded matrix, as format versions 1 and 2 stored their tables.
        """
        if self.filter or self.bits == 16:
            return []
        if self.tiers:
            counts = enumerate(self.tiers, 1)
            return [(f"planes_{b}", f"scale_{b}", rows, b) for b, rows in counts if rows]
        grids = [("planes", "row_scale", self.rows, self.bits)]
        if self.frequent_rows:
            grids.append(("frequent_planes", "frequent_scale", self.frequent_rows, FREQUENT_BITS))
        return grids

    def tensors(self) -> dict[str, TensorSpec]:
        if self.bits == 16:
            return {"weight": (("F16", "BF16"), (self.rows, self.columns))}
        specs: dict[str, TensorSpec] = {"mean": (("F32",), (self.columns,))}
        if self.filter:
            specs["row_rates"] = ("U8",), (self.rows,)
            return specs | self.filter.tensors(self.rows, self.columns)
        specs["column_scale"] = ("F32",), (self.columns,)
        for planes, scale, rows, bits in self.grids():
            tiles, column_bytes, tile = packed_shape(rows, self.columns)
            specs[planes] = ("U8",), (tiles, bits, column_bytes, tile)
            specs[scale] = ("F16",), (rows,)
        if self.frequent_rows:
            specs["frequent_ids"] = (("I32",), (self.frequent_rows,))
        if self.tiers:
            specs["row_bits"] = (("U8",), (self.rows,))
        return specs


@dataclass(frozen=True, slots=True)
class Source:
    model: str
    revision: str | None
    parameters: int


@dataclass(frozen=True, slots=True)
class Training:
    """How the student was trained. A curve is a list of [tokens trained, nats a token]."""

    held_out_kl: float | None  # of this file, with its own tables
    trained_tokens: int  # in this run and in those that it was tuned from
    loss_curve: list[list[float]]
    held_out_curve: list[list[float]]


@dataclass(frozen=True, slots=True)
class Manifest:
    source: Source
    config: dict[str, Any]
    layers: dict[str, Layer]
    tables: dict[str, Table]
    tied: dict[str, str] = field(default_factory=dict)  # module → the table that it shares
    generation_config: dict[str, Any] = field(default_factory=dict)
    recipe: dict[str, Any] = field(default_factory=dict)
    teacher_sha256: str | None = None  # of the weights that it was made from
    training: Training | None = None

    def table(self, module: str) -> Table:
        return self.tables[self.tied.get(module, module)]

    @property
    def vocabulary(self) -> int:
        return min(table.rows for table in self.tables.values())

    @property
    def modules(self) -> dict[str, Layer | Table]:
        return {**self.layers, **self.tables}

    @property
    def earliest_version(self) -> int:
        """The first version of the format that can hold it."""
        if any(layer.has_expert_rates for layer in self.layers.values()):
            return 4
        if any(module.filter for module in self.modules.values()):
            return 3
        stacked = any(layer.stages > 1 or layer.experts for layer in self.layers.values())
        tiered = any(table.tiers for table in self.tables.values())
        return 2 if stacked or tiered or len(self.tables) + len(self.tied) > 2 else 1

    def packed_tensors(self) -> dict[str, TensorSpec]:
        """Return the tensors of every layer and table. Others are the model's own parameters."""
        return {
            tensor_name(name, module, part): spec
            for name, module in self.modules.items()
            for part, spec in module.tensors().items()
        }


def tensor_name(name: str, module: Layer | Table, part: str) -> str:
    """Return what a file calls one part of a layer or table."""
    return module.filter.taps if module.filter and part == "taps" else f"{name}.{part}"


def named_tensors(name: str, module: Layer | Table, parts: Mapping[str, _Part]) -> dict[str, _Part]:
    return {tensor_name(name, module, part): tensor for part, tensor in parts.items()}


def bits_per_weight(layers: Iterable[Layer]) -> float:
    """Return the paper's figure: the bits of signs and scales for each weight that they replace."""
    counts = [(layer.bits, layer.weights) for layer in layers]
    return sum(bits for bits, _ in counts) / sum(weights for _, weights in counts)
