"""The few numbers of a model that its memory and time follow from."""

from collections.abc import Collection
from dataclasses import dataclass

from shamanq_formats.manifest import Layer

from ..data.sampling import cache_bytes
from ..fitting.sensitivity import measuring_bytes
from ..method.ranks import Shape
from ..models.structure import Structure
from ..models.teacher import Config, attention_sizes, stored_bytes


@dataclass(frozen=True, slots=True, kw_only=True)
class Dimensions:
    shapes: list[Shape]
    ranks: list[int]  # of one stage
    stages: list[int]  # 0 for filtered signs
    measuring_bytes: list[int]  # of each layer's sums
    chosen: list[int]  # experts for each token, or 1
    blocks: int
    width: int
    vocabulary: int
    heads: int
    kv_heads: int
    head_width: int
    sampling_bytes: int  # of the cache, while the teacher writes text
    eager_attention: bool  # transformers has no fused attention for the family
    other_parameters: int  # tables, norms and biases
    stored_bytes: int  # of one weight in the checkpoint

    @property
    def weights(self) -> int:
        return sum(shape.weights for shape in self.shapes)

    @property
    def block_weights(self) -> int:
        return self.weights // self.blocks

    @property
    def base_weights(self) -> int:
        """Of the layers that train as a dense matrix: filtered ones, and earlier stages."""
        return sum(s.weights for s, n in zip(self.shapes, self.stages, strict=True) if n != 1)

    @property
    def filtered_weights(self) -> int:
        return sum(s.weights for s, n in zip(self.shapes, self.stages, strict=True) if not n)

    @property
    def signs(self) -> int:
        """Those that train."""
        return sum(r * s.edges for s, r in zip(self.shapes, self.ranks, strict=True))

    @property
    def edges(self) -> int:
        """The rows and columns of all layers that one token goes through."""
        return sum(n * (s.rows + s.columns) for s, n in zip(self.shapes, self.chosen, strict=True))

    @property
    def active_share(self) -> float:
        """Of the weights, that one token goes through."""
        pairs = zip(self.shapes, self.chosen, strict=True)
        return sum(count * shape.rows * shape.columns for shape, count in pairs) / self.weights


def dimensions_of(config: Config, structure: Structure, layers: Collection[Layer]) -> Dimensions:
    table = next(iter(structure.tables.values()))
    heads, kv_heads, head_width = attention_sizes(config)
    return Dimensions(
        shapes=[Shape(layer.rows, layer.columns, layer.experts or 1) for layer in layers],
        ranks=[layer.stage_rank for layer in layers],
        stages=[layer.stages for layer in layers],
        measuring_bytes=[measuring_bytes(*item) for item in structure.layers.items()],
        chosen=[layer.chosen for layer in structure.layers.values()],
        blocks=len(structure.blocks),
        width=table.columns,
        vocabulary=table.rows,
        heads=heads,
        kv_heads=kv_heads,
        head_width=head_width,
        sampling_bytes=cache_bytes(config),
        eager_attention=getattr(config, "_attn_implementation", None) == "eager",
        other_parameters=structure.parameters - sum(layer.weights for layer in layers),
        stored_bytes=stored_bytes(config),
    )
