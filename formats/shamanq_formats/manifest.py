"""What a file says about itself, and the tensors that follow from it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from .signs import packed_shape

FORMAT_NAME = "sqpk"
FORMAT_VERSION = 1
TABLE_BITS = (16, 8, 4, 3, 2)
FREQUENT_BITS = 8
SCALE_BITS = 16
ASSET_NAMES = ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja")
ASSET_PREFIX = "asset:"

# The element types that a tensor may have, and its shape.
TensorSpec = tuple[tuple[str, ...], tuple[int, ...]]


@dataclass(frozen=True, slots=True)
class Layer:
    """diag(s1) · U · Vᵀ · diag(s2), a [rows, columns] map from `columns` inputs."""

    rows: int
    columns: int
    rank: int
    bias: bool = False
    transposed: bool = False  # the source model keeps this weight as [columns, rows]
    error: float | None = None  # of the fit before tuning, relative, in the layer's metric

    @property
    def bits(self) -> int:
        return (self.rank + SCALE_BITS) * (self.rows + self.columns)

    def tensors(self) -> dict[str, TensorSpec]:
        specs: dict[str, TensorSpec] = {
            "u": (("U8",), packed_shape(self.rows, self.rank)),
            "vt": (("U8",), packed_shape(self.rank, self.columns)),
            "s1": (("F16",), (self.rows,)),
            "s2": (("F16",), (self.columns,)),
        }
        if self.bias:
            specs["bias"] = (("F32",), (self.rows,))
        return specs


@dataclass(frozen=True, slots=True)
class Table:
    """An embedding or a head: one row a token."""

    rows: int
    columns: int
    bits: int = 16
    frequent_rows: int = 0  # rows that are stored again at FREQUENT_BITS

    def tensors(self) -> dict[str, TensorSpec]:
        if self.bits == 16:
            return {"weight": (("F16", "BF16"), (self.rows, self.columns))}
        specs: dict[str, TensorSpec] = {
            "mean": (("F32",), (self.columns,)),
            "column_scale": (("F32",), (self.columns,)),
            "planes": self._planes(self.rows, self.bits),
            "row_scale": (("F16",), (self.rows,)),
        }
        if self.frequent_rows:
            specs["frequent_ids"] = (("I32",), (self.frequent_rows,))
            specs["frequent_planes"] = self._planes(self.frequent_rows, FREQUENT_BITS)
            specs["frequent_scale"] = (("F16",), (self.frequent_rows,))
        return specs

    def _planes(self, rows: int, bits: int) -> TensorSpec:
        tiles, column_bytes, tile = packed_shape(rows, self.columns)
        return ("U8",), (tiles, bits, column_bytes, tile)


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
    counts = [(layer.bits, layer.rows * layer.columns) for layer in layers]
    return sum(bits for bits, _ in counts) / sum(weights for _, weights in counts)
