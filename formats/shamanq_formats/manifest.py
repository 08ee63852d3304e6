"""What a file says about itself, and the tensors that follow from it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from .signs import packed_shape

FORMAT_NAME = "sqpk"
FORMAT_VERSION = 2
TABLE_BITS = (16, 8, 4, 3, 2)
FREQUENT_BITS = 8
MOST_STAGES = 8
MOST_ROW_BITS = 8
SCALE_BITS = 16
ASSET_NAMES = ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja")
ASSET_PREFIX = "asset:"

# The element types that a tensor may have, and its shape.
TensorSpec = tuple[tuple[str, ...], tuple[int, ...]]


@dataclass(frozen=True, slots=True)
class Layer:
    """A sum of stages diag(s1) · U · Vᵀ · diag(s2): a [rows, columns] map from `columns` inputs."""

    rows: int
    columns: int
    rank: int  # of all stages together
    bias: bool = False
    transposed: bool = False  # the source model keeps this weight as [columns, rows]
    error: float | None = None  # of the fit before tuning, relative, in the layer's metric
    stages: int = 1
    experts: int = 0  # so many such maps, or 0 for a plain layer

    @property
    def stage_rank(self) -> int:
        return self.rank // self.stages

    @property
    def weights(self) -> int:
        return max(self.experts, 1) * self.rows * self.columns

    @property
    def bits(self) -> int:
        edges = max(self.experts, 1) * (self.rows + self.columns)
        return (self.rank + SCALE_BITS * self.stages) * edges

    def tensors(self) -> dict[str, TensorSpec]:
        experts = (self.experts,) if self.experts else ()
        each = (*experts, self.stages) if self.stages > 1 else experts
        specs: dict[str, TensorSpec] = {
            "u": (("U8",), (*each, *packed_shape(self.rows, self.stage_rank))),
            "vt": (("U8",), (*each, *packed_shape(self.stage_rank, self.columns))),
            "s1": (("F16",), (*each, self.rows)),
            "s2": (("F16",), (*each, self.columns)),
        }
        if self.bias:
            specs["bias"] = (("F32",), (*experts, self.rows))
        return specs


@dataclass(frozen=True, slots=True)
class Table:
    """An embedding or a head: one row a token."""

    rows: int
    columns: int
    bits: int = 16  # with tiers, only what was asked for, rounded up
    frequent_rows: int = 0  # rows that are stored again at FREQUENT_BITS
    tiers: tuple[int, ...] = ()  # if any, how many rows have 1 bit, 2 bits and so on

    def grids(self) -> list[tuple[str, str, int, int]]:
        """The names of each grid's planes and scales, its rows and its bits."""
        if self.tiers:
            counts = enumerate(self.tiers, 1)
            return [(f"planes_{b}", f"scale_{b}", rows, b) for b, rows in counts if rows]
        frequent = "frequent_planes", "frequent_scale", self.frequent_rows, FREQUENT_BITS
        return [("planes", "row_scale", self.rows, self.bits), frequent][: 1 + bool(frequent[2])]

    def tensors(self) -> dict[str, TensorSpec]:
        if self.bits == 16:
            return {"weight": (("F16", "BF16"), (self.rows, self.columns))}
        specs: dict[str, TensorSpec] = {
            "mean": (("F32",), (self.columns,)),
            "column_scale": (("F32",), (self.columns,)),
        }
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
    """A curve is a list of [tokens trained, nats a token]."""

    held_out_kl: float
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
    def format_version(self) -> int:
        """The earliest that can hold it."""
        stacked = any(layer.stages > 1 or layer.experts for layer in self.layers.values())
        tiered = any(table.tiers for table in self.tables.values())
        return 2 if stacked or tiered or len(self.tables) + len(self.tied) > 2 else 1

    def packed_tensors(self) -> dict[str, TensorSpec]:
        """The tensors of every layer and table. All others are the model's own parameters."""
        modules: dict[str, Layer | Table] = {**self.layers, **self.tables}
        return {
            f"{name}.{part}": spec
            for name, module in modules.items()
            for part, spec in module.tensors().items()
        }


def bits_per_weight(layers: Iterable[Layer]) -> float:
    """The paper's figure: signs and scales over the weights that they replace."""
    counts = [(layer.bits, layer.weights) for layer in layers]
    return sum(bits for bits, _ in counts) / sum(weights for _, weights in counts)
