"""A student as tensors: one state for each block, and one for all else that training may change."""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ..method.factorized import LATENTS, FactorizedLinear
from ..method.filtered import FilteredLinear
from ..method.tuning import Quantized
from .structure import Structure, plain_parameters
from .teacher import Model

ERROR = "error:"  # before a layer's name in a block's state: the relative error of its fit


def student_shell(teacher: Model, structure: Structure) -> Model:
    """A copy that shares the tables, and the dense layers until `load_block` replaces them."""
    inside = tuple(f"{block}." for block in structure.blocks)
    shared = {
        id(parameter): parameter
        for name, parameter in teacher.named_parameters()
        if name.rpartition(".")[0] in structure.layers
        or (parameter.ndim > 1 and not name.startswith(inside))
    }
    return copy.deepcopy(teacher, shared)


def swap_tables(model: Model, weights: Mapping[str, Tensor]) -> None:
    """Give these modules other weights. Those that they had may be the teacher's, and stay."""
    device = model.get_input_embeddings().weight.device
    parameters = {
        weight: nn.Parameter(weight.to(device), requires_grad=False)
        for weight in set(weights.values())
    }
    for name, weight in weights.items():
        model.get_submodule(name).weight = parameters[weight]


def block_state(block: nn.Module, errors: Mapping[str, float]) -> dict[str, Tensor]:
    return block.state_dict() | {ERROR + name: torch.tensor(e) for name, e in errors.items()}


def errors_in(state: Mapping[str, Tensor]) -> dict[str, float]:
    return {k.removeprefix(ERROR): float(v) for k, v in state.items() if k.startswith(ERROR)}


def with_latents_as(state: Mapping[str, Tensor], dtype: torch.dtype) -> dict[str, Tensor]:
    return {k: v.to(dtype) if k.rpartition(".")[2] in LATENTS else v for k, v in state.items()}


def split_block_state(
    block: str, state: Mapping[str, Tensor], *, relative: bool
) -> tuple[dict[str, Quantized], dict[str, Tensor]]:
    """The layers that are fitted, and the block's other tensors, by their names in the block."""
    rest = {key: tensor for key, tensor in state.items() if not key.startswith(ERROR)}
    layers: dict[str, Quantized] = {}
    for name in errors_in(state):
        inner = name.removeprefix(f"{block}.")
        keys = [key for key in rest if key.rpartition(".")[0] == inner]
        parts = {key.rpartition(".")[2]: rest.pop(key) for key in keys}
        if "signs" in parts:
            layers[inner] = FilteredLinear(parts)
        else:
            layers[inner] = FactorizedLinear.from_state(parts, relative=relative)
    return layers, rest


def load_block(
    model: Model, block: str, state: Mapping[str, Tensor], device: torch.device, *, relative: bool
) -> None:
    """Layers with no error in `state` are not fitted yet, and stay dense."""
    layers, rest = split_block_state(block, state, relative=relative)
    module = model.get_submodule(block)
    for name in layers:
        module.set_submodule(name, nn.Identity())
    module.to(device, torch.float32).load_state_dict(rest)
    for name, layer in layers.items():
        ready = layer.expand() if isinstance(layer, FilteredLinear) else layer
        module.set_submodule(name, ready.to(device))


def ends_state(model: Model, structure: Structure) -> dict[str, Tensor]:
    """What lies outside the blocks and is no table, such as the last norm."""
    inside = tuple(f"{block}." for block in structure.blocks)
    plain = plain_parameters(model, structure)
    # A head's bias can go by two names, and safetensors takes no shared memory.
    return {name: tensor.clone() for name, tensor in plain.items() if not name.startswith(inside)}
