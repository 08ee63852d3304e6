"""Find a decoder's blocks, linear layers, embeddings and head by their types and shapes."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.signs import padded
from shamanq_runtime.engines.torch.experts import ExpertStack, open_experts

from .deferred import loaded
from .origin import Model
from .shape import Shape

Linear = nn.Linear | Conv1D | ExpertStack

_ACTIVE_EXPERTS_KEYS = ("num_experts_per_tok", "top_k_experts", "moe_k", "moe_topk")
_LEAST_QUANTIZED_SHARE = 0.75  # of the values in the blocks' matrices


@dataclass(frozen=True, slots=True, kw_only=True)
class LayerInfo:
    """A linear layer that is to be quantized. A stack of experts counts as one layer."""

    block: int
    shape: Shape
    bias: bool
    transposed: bool  # the model keeps the weight as [inputs, outputs]
    experts: int = 0
    active_experts: int = 1  # that one token goes through

    def as_factors(self, rank: int, stages: int = 1) -> Layer:
        """Return the record that a packed file has for this layer at a rank."""
        return Layer(
            rows=self.shape.rows,
            columns=self.shape.columns,
            rank=rank,
            bias=self.bias,
            transposed=self.transposed,
            stages=stages,
            experts=self.experts,
        )


@dataclass(frozen=True, slots=True, kw_only=True)
class Structure:
    """Every module goes by its full name in the model."""

    blocks: list[str]
    layers: dict[str, LayerInfo]
    embeddings: dict[str, Table]  # every matrix with a row for each token, the head included
    tied: dict[str, str]  # a tied head → the embedding whose weight it shares
    parameters: int
    plain: dict[str, tuple[int, ...]] = field(default_factory=dict)  # the other tensors' shapes
    # For the plan: the block of each turn, if `replay.py` must run this model. A trial finds them.
    replayed_turns: list[int] = field(default_factory=list)

    @property
    def shapes(self) -> dict[str, Shape]:
        return {name: layer.shape for name, layer in self.layers.items()}

    @property
    def padded_shapes(self) -> dict[str, Shape]:
        return {
            name: Shape(padded(shape.rows), padded(shape.columns), shape.copies)
            for name, shape in self.shapes.items()
        }

    @property
    def head(self) -> str:
        return head_name(self.embeddings, self.tied)

    def layers_of(self, block: int) -> list[str]:
        return [name for name, layer in self.layers.items() if layer.block == block]


def head_name(embeddings: Mapping[str, Table], tied: Mapping[str, str]) -> str:
    """Return which of the embeddings gives the logits: the tied one, or else the last."""
    return [*embeddings, *tied.values()][-1]


def weight_of(layer: Linear) -> Tensor:
    """Read a layer's weight, as [outputs, inputs] or [experts, outputs, inputs]."""
    weight = loaded(layer.weight)
    return weight.mT if _is_transposed(layer) else weight


def find_structure(model: Model) -> Structure:
    """Describe a model, whose weights need not be loaded. Refuse one that we cannot quantize."""
    open_experts(model)
    block_list = _find_block_list(model)
    _check_head(model)
    blocks = [f"{block_list}.{index}" for index in range(len(model.get_submodule(block_list)))]
    layers: dict[str, LayerInfo] = {}
    for index, block in enumerate(blocks):
        layers |= _layers_in(model, block, index)
    embeddings, tied = _find_embeddings(model)
    structure = Structure(
        blocks=blocks,
        layers=layers,
        embeddings=embeddings,
        tied=tied,
        parameters=sum(parameter.numel() for parameter in model.parameters()),
    )
    plain = {name: tuple(tensor.shape) for name, tensor in plain_tensors(model, structure).items()}
    structure = replace(structure, plain=plain)
    _check_quantized_share(structure, type(model).__name__, block_list)
    return structure


def plain_tensors(model: Model, structure: Structure) -> dict[str, Tensor]:
    """Return all of the checkpoint but the quantized layers, the embeddings and the head."""
    embeddings = {f"{name}.weight" for name in (*structure.embeddings, *structure.tied)}
    return {
        name: tensor
        for name, tensor in model.state_dict().items()
        if name not in embeddings and name.rpartition(".")[0] not in structure.layers
    }


def _is_transposed(layer: Linear) -> bool:
    return layer.transposed if isinstance(layer, ExpertStack) else isinstance(layer, Conv1D)


def _check_head(model: Model) -> None:
    """Refuse a head that has more to it than a weight and a bias."""
    for name, _ in model.get_output_embeddings().named_parameters(recurse=False):
        if name not in ("weight", "bias"):
            raise ShamanQError(
                f"{type(model).__name__} is not supported: its head also has a {name}."
            )


def _find_block_list(model: Model) -> str:
    """Return the name of the ModuleList that holds the most weights in linear layers."""
    weights: dict[str, int] = {
        name: sum(inner.weight.numel() for inner in module.modules() if isinstance(inner, Linear))
        for name, module in model.named_modules()
        if isinstance(module, nn.ModuleList)
    }
    if not any(weights.values()) or not isinstance(model.get_output_embeddings(), nn.Linear):
        raise ShamanQError(
            f"{type(model).__name__} is not supported: it has no list of blocks with linear "
            "layers, or no linear head."
        )
    return max(weights, key=lambda name: weights[name])


def _find_embeddings(model: Model) -> tuple[dict[str, Table], dict[str, str]]:
    """Return Structure's `embeddings` and `tied`."""
    embedding = model.get_input_embeddings()
    head = model.get_output_embeddings()
    # A norm within the embedding is kept as it is.
    if any(isinstance(inner, Linear | nn.Embedding) for inner in [*embedding.modules()][1:]):
        raise ShamanQError(
            f"{type(model).__name__} is not supported: its embedding has layers of its own."
        )
    names = {module: name for name, module in model.named_modules()}
    modules = [embedding]
    # A model's own class of embedding is always for tokens. A plain one may be for positions.
    if type(embedding) is not nn.Embedding:
        modules += [module for module in names if type(module) is type(embedding)]
    tied = {}
    if head.weight is embedding.weight:
        tied[names[head]] = names[embedding]
    else:
        modules.append(head)
    return {names[module]: Table(*module.weight.shape) for module in modules}, tied


def _layers_in(model: Model, block: str, index: int) -> dict[str, LayerInfo]:
    modules = model.get_submodule(block).named_modules(prefix=block)
    linears = {name: module for name, module in modules if isinstance(module, Linear)}
    expert_counts = {
        len(module.weight) for module in linears.values() if isinstance(module, ExpertStack)
    }
    layers = {}
    for name, module in linears.items():
        experts = len(module.weight) if module.weight.ndim == 3 else 0
        rows, columns = module.weight.shape[-2:]
        if _is_transposed(module):
            rows, columns = columns, rows
        is_router = rows in expert_counts and bool(re.search(r"router|\.gate(\.|$)", name))
        is_never_called = name.endswith(".dt_proj")  # Mamba multiplies by its weight directly
        if experts or not (is_router or is_never_called or _is_too_narrow(rows, columns)):
            layers[name] = LayerInfo(
                block=index,
                shape=Shape(rows, columns, experts or 1),
                bias=module.bias is not None,
                transposed=_is_transposed(module),
                experts=experts,
                active_experts=_active_experts(model, experts) if experts else 1,
            )
    return layers


def _active_experts(model: Model, experts: int) -> int:
    """Return how many experts a token goes through. Only estimates use it, so it may be a guess."""
    counts = (getattr(model.config, key, None) for key in _ACTIVE_EXPERTS_KEYS)
    return next((count for count in counts if isinstance(count, int)), min(2, experts))


def _is_too_narrow(rows: int, columns: int) -> bool:
    """A gate with a few outputs has a large effect and few weights, so it stays dense."""
    narrow, wide = sorted((rows, columns))
    return narrow < 16 or (narrow <= 64 and 24 * narrow <= wide)


def _check_quantized_share(structure: Structure, class_name: str, block_list: str) -> None:
    dense = {
        name: math.prod(shape)
        for name, shape in structure.plain.items()
        if name.startswith(f"{block_list}.") and len(shape) > 1
    }
    quantized = sum(shape.weights for shape in structure.shapes.values())
    share = quantized / (quantized + sum(dense.values()))
    if share < _LEAST_QUANTIZED_SHARE:
        largest = max(dense, key=lambda name: dense[name])
        raise ShamanQError(
            f"{class_name} is not supported: only {share:.0%} of its blocks' weights lie in linear "
            "layers or in experts of transformers' usual form. "
            f"{largest} and its like would stay dense."
        )
