"""A student as tensors: one state for each block, and one for the parameters outside the blocks.

A block's state is its `state_dict`, with one more entry for each quantized layer: the relative
error of that layer's fit. Those entries also say which layers are quantized so far.
"""

import copy
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from ..factors.factorized import LATENTS, FactorizedLinear
from ..trellis.filtered import FilteredLinear
from .origin import Model
from .structure import Structure, plain_tensors

QuantizedLinear = FactorizedLinear | FilteredLinear

ERROR_PREFIX = "error:"  # stands before the layer's full name


def student_shell(teacher: Model, structure: Structure) -> Model:
    """Copy the teacher, but share its large weights. `load_block` then replaces the layers."""
    block_prefixes = _block_prefixes(structure)
    shared = {}
    for name, parameter in teacher.named_parameters():
        is_layer = name.rpartition(".")[0] in structure.layers
        is_matrix_outside_blocks = parameter.ndim > 1 and not name.startswith(block_prefixes)
        if is_layer or is_matrix_outside_blocks:
            shared[id(parameter)] = parameter
    return copy.deepcopy(teacher, memo=shared)


def replace_embeddings(model: Model, weights: Mapping[str, Tensor]) -> None:
    """Give the named modules new weights. The old ones may be the teacher's, and are not changed.

    Modules that get the same tensor are tied afterwards.
    """
    device = model.get_input_embeddings().weight.device
    parameters = {
        weight: nn.Parameter(weight.to(device), requires_grad=False)
        for weight in set(weights.values())
    }
    for name, weight in weights.items():
        model.get_submodule(name).weight = parameters[weight]


def block_state(block: nn.Module, errors: Mapping[str, float]) -> dict[str, Tensor]:
    entries = {ERROR_PREFIX + name: torch.tensor(error) for name, error in errors.items()}
    return block.state_dict() | entries


def errors_in(state: Mapping[str, Tensor]) -> dict[str, float]:
    """Return the relative error of each quantized layer in a block's state."""
    return {
        key.removeprefix(ERROR_PREFIX): float(tensor)
        for key, tensor in state.items()
        if key.startswith(ERROR_PREFIX)
    }


def with_bf16_latents(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {
        key: tensor.bfloat16() if key.rpartition(".")[2] in LATENTS else tensor
        for key, tensor in state.items()
    }


def split_block_state(
    block: str, state: Mapping[str, Tensor], *, relative: bool
) -> tuple[dict[str, QuantizedLinear], dict[str, Tensor]]:
    """Return a block's quantized layers, and its other tensors, by their names in the block."""
    others = {key: tensor for key, tensor in state.items() if not key.startswith(ERROR_PREFIX)}
    layers: dict[str, QuantizedLinear] = {}
    for full_name in errors_in(state):
        name = full_name.removeprefix(f"{block}.")
        keys = [key for key in others if key.rpartition(".")[0] == name]
        parts = {key.rpartition(".")[2]: others.pop(key) for key in keys}
        if "signs" in parts:
            layers[name] = FilteredLinear(parts)
        else:
            layers[name] = FactorizedLinear.from_state(parts, relative=relative)
    return layers, others


def load_block(
    model: Model, block: str, state: Mapping[str, Tensor], device: torch.device, *, relative: bool
) -> None:
    """Put a block's state into a model. Layers that are not quantized in it stay dense."""
    layers, others = split_block_state(block, state, relative=relative)
    module = model.get_submodule(block)
    for name in layers:
        module.set_submodule(name, nn.Identity())
    module.to(device, torch.float32).load_state_dict(others)
    for name, layer in layers.items():
        if isinstance(layer, FilteredLinear):
            layer.expand()
        module.set_submodule(name, layer.to(device))


def non_block_state(model: Model, structure: Structure) -> dict[str, Tensor]:
    """Return the parameters outside the blocks, such as the final norm, but not the embeddings."""
    block_prefixes = _block_prefixes(structure)
    # They are cloned since a head's bias can have two names, and safetensors refuses shared memory.
    return {
        name: tensor.clone()
        for name, tensor in plain_tensors(model, structure).items()
        if not name.startswith(block_prefixes)
    }


def _block_prefixes(structure: Structure) -> tuple[str, ...]:
    return tuple(f"{block}." for block in structure.blocks)
