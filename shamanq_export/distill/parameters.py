"""Which parameters of a student are trained, and at what learning rates."""

import math
from collections.abc import Iterable
from statistics import fmean

from torch import nn

from shamanq_formats.filters import PHASES

from ..config.settings import Recipe
from ..factors.factorized import FactorizedLinear
from ..model.origin import Model
from ..model.structure import Structure
from ..model.student import QuantizedLinear
from ..trellis.filtered import FilteredLinear
from .optimizer import ParameterGroup

# A recipe's distillation rates hold for up to so many blocks and steps, and fall beyond them.
_SHALLOW_BLOCKS = 6
_FEW_STEPS = 160
_SMALLEST_SIZE = 0.01  # lets a bias that starts at zero move under a relative rate


def distillation_groups(
    student: Model, recipe: Recipe, structure: Structure
) -> list[ParameterGroup]:
    """Return the parameters that the distillation trains."""
    training = recipe.training
    relative = recipe.tuning.relative_rates
    factor = 1.0
    if relative:
        steps = recipe.training_sequences // training.distill_batch
        # The changes of all blocks add up at the output, so a deep model needs smaller ones. And a
        # long training gets as far with smaller steps, which leave less noise.
        for_depth = min(1.0, math.sqrt(_SHALLOW_BLOCKS / len(structure.blocks)))
        for_length = min(1.0, math.pow(_FEW_STEPS / max(steps, 1), 0.25))
        factor = for_depth * for_length
    scale_rate = factor * training.distill_scale_rate
    groups = quantized_groups(student, factor * training.distill_sign_rate, scale_rate)
    if recipe.optimizer.tune_vectors:
        # The teacher's bias is used in both models' logits, so the head's must stay.
        head_bias = student.get_output_embeddings().bias
        vectors = [vector for vector in biases_and_norms(student) if vector is not head_bias]
        groups += dense_groups(vectors, scale_rate * precision_factor(student), relative=relative)
    return [group for group in groups if group.rate]


def quantized_groups(
    module: nn.Module, sign_rate: float, scale_rate: float
) -> list[ParameterGroup]:
    """Return the latents and the scales of the quantized layers within a module.

    Old checkpoints number the parameters in this order, so it must not change.
    """
    factorized = [layer for layer in module.modules() if isinstance(layer, FactorizedLinear)]
    filtered = [layer for layer in module.modules() if isinstance(layer, FilteredLinear)]
    groups = []
    for layer in factorized:
        groups += [ParameterGroup(layer.u, sign_rate), ParameterGroup(layer.v, sign_rate)]
    for layer in factorized:
        groups += [ParameterGroup(shift, scale_rate) for shift in (layer.s1_shift, layer.s2_shift)]
    for layer in factorized:
        if layer.base is not None:
            rate = scale_rate * precision_factor(layer)
            groups += [ParameterGroup(layer.base_s1_shift, rate)]
            groups += [ParameterGroup(layer.base_s2_shift, rate)]
    for filtered_layer in filtered:
        rate = scale_rate * precision_factor(filtered_layer)
        groups.append(ParameterGroup(filtered_layer.s1_shift, rate))
    return groups


def dense_groups(
    parameters: Iterable[nn.Parameter], rate: float, *, relative: bool
) -> list[ParameterGroup]:
    """Return groups for full-precision tensors. A relative rate scales with a tensor's size."""
    groups = []
    for parameter in parameters:
        size = max(float(parameter.abs().mean()), _SMALLEST_SIZE) if relative else 1.0
        groups.append(ParameterGroup(parameter, rate * size))
    return groups


def biases_and_norms(module: nn.Module) -> list[nn.Parameter]:
    return [
        parameter
        for name, parameter in module.named_parameters()
        if parameter.ndim == 1 and not name.endswith(("s1_shift", "s2_shift"))
    ]


def precision_factor(module: nn.Module) -> float:
    """Return the factor on the rates of scales and norms, which is 1 at one bit a weight.

    Each further bit about halves a layer's error, and so the steps that are needed to correct it.
    """
    bits = [_bits_of(layer) for layer in module.modules() if isinstance(layer, QuantizedLinear)]
    return math.pow(0.5, fmean(bits) - 1)


def _bits_of(layer: QuantizedLinear) -> float:
    if isinstance(layer, FactorizedLinear):
        return layer.stages  # each has about one bit
    return fmean(layer.rates.tolist()) / PHASES
