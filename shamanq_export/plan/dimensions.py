"""The few numbers of a model that a run's memory and time follow from."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from shamanq_formats.manifest import Layer

from ..data.synthetic import kv_cache_bytes
from ..model.origin import Config, attention_sizes, stored_weight_bytes
from ..model.shape import Shape
from ..model.structure import Structure
from ..trellis.sensitivity import hessian_bytes


@dataclass(frozen=True, slots=True, kw_only=True)
class Dimensions:
    layers: list[Layer]
    shapes: list[Shape]  # of those layers
    blocks: int
    replayed_turns: int  # the calls of blocks in one pass, if it must be replayed; else 0
    looped_blocks: int  # that are called more than once
    width: int
    vocabulary: int
    heads: int
    kv_heads: int
    head_width: int
    eager_attention: bool  # transformers has no fused attention for the family

    weights: int  # of all quantized layers
    filtered_weights: int
    dense_weights: int  # that train as a dense matrix: filtered signs, and sums of stages
    signs: int  # of the factors, which can be trained
    other_parameters: int  # embeddings, the head, norms and biases
    active_share: float  # of the weights, that one token goes through
    active_edges: int  # the rows and columns of all layers that one token goes through

    stored_bytes: int  # of one weight in the checkpoint
    hessian_bytes: int  # of all layers' running sums
    kv_cache_bytes: int  # while the teacher writes text

    @property
    def block_weights(self) -> int:
        return self.weights // self.blocks


def dimensions_of(config: Config, structure: Structure, layers: Mapping[str, Layer]) -> Dimensions:
    records = list(layers.values())
    shapes = [Shape(layer.rows, layer.columns, layer.experts or 1) for layer in records]
    weights = sum(layer.weights for layer in records)
    active = [
        Shape(layer.shape.rows, layer.shape.columns, layer.active_experts)
        for layer in structure.layers.values()
    ]
    embedding = next(iter(structure.embeddings.values()))
    attention = attention_sizes(config)
    return Dimensions(
        layers=records,
        shapes=shapes,
        blocks=len(structure.blocks),
        replayed_turns=len(structure.replayed_turns),
        looped_blocks=sum(count > 1 for count in Counter(structure.replayed_turns).values()),
        width=embedding.columns,
        vocabulary=embedding.rows,
        heads=attention.heads,
        kv_heads=attention.kv_heads,
        head_width=attention.head_width,
        eager_attention=getattr(config, "_attn_implementation", None) == "eager",
        weights=weights,
        filtered_weights=sum(layer.weights for layer in records if layer.filter),
        dense_weights=sum(layer.weights for layer in records if layer.filter or layer.stages > 1),
        signs=sum(
            layer.stage_rank * shape.edges for layer, shape in zip(records, shapes, strict=True)
        ),
        other_parameters=structure.parameters - weights,
        active_share=sum(shape.weights for shape in active) / weights,
        active_edges=sum(shape.edges for shape in active),
        stored_bytes=stored_weight_bytes(config),
        hessian_bytes=sum(hessian_bytes(name, layer) for name, layer in structure.layers.items()),
        kv_cache_bytes=kv_cache_bytes(config),
    )
