"""Find the blocks, linear layers and tables of a decoder by their types and shapes."""

import math
import re
from dataclasses import dataclass, field, replace

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.signs import padded
from shamanq_runtime.engines.torch.experts import ExpertStack, open_experts

from ..method.ranks import Shape
from .deferred import loaded
from .teacher import Model

Linear = nn.Linear | Conv1D | ExpertStack

_CHOSEN_KEYS = ("num_experts_per_tok", "top_k_experts", "moe_k", "moe_topk")
_LEAST_FACTORIZED = 0.75  # of the values in the blocks' matrices


@dataclass(frozen=True, slots=True)
class LayerInfo:
    block: int
    shape: Shape
    bias: bool
    transposed: bool
    experts: int = 0
    chosen: int = 1  # experts that one token goes through

    def record(self, rank: int, stages: int = 1) -> Layer:
        sizes = self.shape.rows, self.shape.columns, rank
        return Layer(*sizes, self.bias, self.transposed, None, stages, self.experts)


@dataclass(frozen=True, slots=True)
class Structure:
    blocks: list[str]
    layers: dict[str, LayerInfo]
    tables: dict[str, Table]
    tied: dict[str, str]
    parameters: int
    plain: dict[str, tuple[int, ...]] = field(default_factory=dict)  # the other tensors' shapes

    @property
    def shapes(self) -> dict[str, Shape]:
        return {name: layer.shape for name, layer in self.layers.items()}

    @property
    def padded_shapes(self) -> dict[str, Shape]:
        return {
            name: Shape(padded(s.rows), padded(s.columns), s.copies)
            for name, s in self.shapes.items()
        }

    def layers_of(self, block: int) -> list[str]:
        return [name for name, layer in self.layers.items() if layer.block == block]


def weight_of(layer: Linear) -> Tensor:
    """Read a layer's weight: [outputs, inputs], or [experts, outputs, inputs]."""
    weight = loaded(layer.weight)
    return weight.mT if _is_transposed(layer) else weight


def _is_transposed(layer: Linear) -> bool:
    return layer.transposed if isinstance(layer, ExpertStack) else isinstance(layer, Conv1D)


def find_structure(model: Model) -> Structure:
    open_experts(model)
    stacks = {
        name: sum(m.weight.numel() for m in module.modules() if isinstance(m, Linear))
        for name, module in model.named_modules()
        if isinstance(module, nn.ModuleList)
    }
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    if not any(stacks.values()) or not isinstance(head, nn.Linear):
        raise ShamanQError(
            f"{type(model).__name__} is not supported: it has no list of blocks with linear "
            "layers, or no linear head."
        )
    if any(embedding.children()):
        raise ShamanQError(
            f"{type(model).__name__} is not supported: its embedding has layers of its own."
        )
    stack = max(stacks, key=lambda name: stacks[name])
    blocks = [f"{stack}.{index}" for index in range(len(model.get_submodule(stack)))]
    layers = {
        name: layer
        for index, block in enumerate(blocks)
        for name, layer in _layers_in(model, block, index).items()
    }
    names = {module: name for name, module in model.named_modules()}
    # A model's own class of embedding is for tokens. Plain ones may be for positions.
    own_kind = [m for m in names if type(m) is type(embedding) is not nn.Embedding]
    tied = {names[head]: names[embedding]} if head.weight is embedding.weight else {}
    modules = [m for m in (embedding, *own_kind, head) if names[m] not in tied]
    tables = {names[m]: Table(*m.weight.shape) for m in modules}
    structure = Structure(blocks, layers, tables, tied, sum(p.numel() for p in model.parameters()))
    plain = {name: tuple(t.shape) for name, t in plain_parameters(model, structure).items()}
    _check_share(replace(structure, plain=plain), type(model).__name__, f"{stack}.")
    return replace(structure, plain=plain)


def _layers_in(model: Model, block: str, index: int) -> dict[str, LayerInfo]:
    modules = model.get_submodule(block).named_modules(prefix=block)
    linears = {name: module for name, module in modules if isinstance(module, Linear)}
    experts = {len(m.weight) for m in linears.values() if isinstance(m, ExpertStack)}
    layers = {}
    for name, module in linears.items():
        *lead, rows, columns = module.weight.shape
        rows, columns = (columns, rows) if _is_transposed(module) else (rows, columns)
        is_router = rows in experts and bool(re.search(r"router|\.gate(\.|$)", name))
        is_read = name.endswith(".dt_proj")  # Mamba multiplies by its weight, and never calls it
        if lead or not (is_router or is_read or _is_too_narrow(rows, columns)):
            shape, kind = (
                Shape(rows, columns, *lead),
                (module.bias is not None, _is_transposed(module)),
            )
            routing = (*lead, _chosen(model, *lead)) if lead else ()
            layers[name] = LayerInfo(index, shape, *kind, *routing)
    return layers


def _chosen(model: Model, experts: int) -> int:
    """For the planner alone."""
    given = (getattr(model.config, key, None) for key in _CHOSEN_KEYS)
    return next((count for count in given if isinstance(count, int)), min(2, experts))


def _is_too_narrow(rows: int, columns: int) -> bool:
    """A gate with a few outputs steers much and weighs little, and factors would save nothing."""
    narrow, wide = sorted((rows, columns))
    return narrow < 16 or (narrow <= 64 and 24 * narrow <= wide)


def _check_share(structure: Structure, kind: str, stack: str) -> None:
    plain = structure.plain.items()
    dense = {name: math.prod(s) for name, s in plain if name.startswith(stack) and len(s) > 1}
    factorized = sum(shape.weights for shape in structure.shapes.values())
    if (share := factorized / (factorized + sum(dense.values()))) < _LEAST_FACTORIZED:
        raise ShamanQError(
            f"{kind} is not supported: only {share:.0%} of its blocks' weights lie in linear "
            "layers or in experts of transformers' usual form. "
            f"{max(dense, key=dense.__getitem__)} and its like would stay dense."
        )


def plain_parameters(model: Model, structure: Structure) -> dict[str, Tensor]:
    """Everything in the checkpoint that is neither a factorized layer nor a table."""
    tables = {f"{name}.weight" for name in (*structure.tables, *structure.tied)}
    return {
        name: tensor
        for name, tensor in model.state_dict().items()
        if name not in tables and name.rpartition(".")[0] not in structure.layers
    }
