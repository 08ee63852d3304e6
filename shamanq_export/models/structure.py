"""Find the blocks, linear layers and tables of a decoder by their types, never by name."""

from dataclasses import dataclass, field, replace

from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.signs import padded

from ..method.ranks import Shape
from .teacher import Model

Linear = nn.Linear | Conv1D


@dataclass(frozen=True, slots=True)
class LayerInfo:
    block: int
    shape: Shape
    bias: bool
    transposed: bool

    def record(self, rank: int, stages: int = 1, error: float | None = None) -> Layer:
        shape = self.shape
        return Layer(shape.rows, shape.columns, rank, self.bias, self.transposed, error, stages)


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
        return {name: Shape(padded(s.rows), padded(s.columns)) for name, s in self.shapes.items()}

    def layers_of(self, block: int) -> list[str]:
        return [name for name, layer in self.layers.items() if layer.block == block]


def weight_of(layer: Linear) -> Tensor:
    """[outputs, inputs]"""
    return layer.weight.T if isinstance(layer, Conv1D) else layer.weight


def find_structure(model: Model) -> Structure:
    stacks = {
        name: sum(weight_of(m).numel() for m in module.modules() if isinstance(m, Linear))
        for name, module in model.named_modules()
        if isinstance(module, nn.ModuleList)
    }
    embedding, head = model.get_input_embeddings(), model.get_output_embeddings()
    if not any(stacks.values()) or not isinstance(head, nn.Linear):
        raise ShamanQError(
            f"{type(model).__name__} is not supported: it has no list of blocks with linear "
            "layers, or no linear head."
        )
    stack = max(stacks, key=lambda name: stacks[name])
    blocks = [f"{stack}.{index}" for index in range(len(model.get_submodule(stack)))]
    layers = {
        name: LayerInfo(index, Shape(*weight_of(m).shape), m.bias is not None, type(m) is Conv1D)
        for index, block in enumerate(blocks)
        for name, m in model.get_submodule(block).named_modules(prefix=block)
        if isinstance(m, Linear)
    }
    names = {module: name for name, module in model.named_modules()}
    tied = {names[head]: names[embedding]} if head.weight is embedding.weight else {}
    tables = {names[m]: Table(*m.weight.shape) for m in (embedding, head) if names[m] not in tied}
    structure = Structure(blocks, layers, tables, tied, sum(p.numel() for p in model.parameters()))
    plain = {name: tuple(t.shape) for name, t in plain_parameters(model, structure).items()}
    return replace(structure, plain=plain)


def plain_parameters(model: Model, structure: Structure) -> dict[str, Tensor]:
    """Everything in the checkpoint that is neither a factorized layer nor a table."""
    tables = {f"{name}.weight" for name in (*structure.tables, *structure.tied)}
    return {
        name: tensor
        for name, tensor in model.state_dict().items()
        if name not in tables and name.rpartition(".")[0] not in structure.layers
    }
