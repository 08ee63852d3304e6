"""Gradient tuning: which parameters move at what rate, the schedule, and the block loss."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor, nn

from shamanq_formats.filters import PHASES

from .factorized import FactorizedLinear
from .filtered import FilteredLinear

Quantized = FactorizedLinear | FilteredLinear

_CLOSING_RATE = 0.15
_SHALLOW = 6  # blocks
_SHORT = 160  # steps
_SMALLEST_SIZE = 0.01  # lets a bias that starts at zero move under a relative rate


@dataclass(frozen=True, slots=True)
class Rated:
    parameter: nn.Parameter
    rate: float


def factor_rates(module: nn.Module, sign_rate: float, scale_rate: float) -> list[Rated]:
    layers = [layer for layer in module.modules() if isinstance(layer, FactorizedLinear)]
    signs = [Rated(latent, sign_rate) for layer in layers for latent in (layer.u, layer.v)]
    shifts = [shift for layer in layers for shift in (layer.s1_shift, layer.s2_shift)]
    of_bases = [
        Rated(shift, scale_rate * fineness(layer))
        for layer in layers
        if layer.base is not None
        for shift in (layer.base_s1_shift, layer.base_s2_shift)
    ]
    filtered = [layer for layer in module.modules() if isinstance(layer, FilteredLinear)]
    of_bases += [Rated(layer.s1_shift, scale_rate * fineness(layer)) for layer in filtered]
    return signs + [Rated(shift, scale_rate) for shift in shifts] + of_bases


def fineness(module: nn.Module) -> float:
    """Each further bit about halves the error, and with it the steps that scale an output."""
    bits = [
        layer.stages
        if isinstance(layer, FactorizedLinear)
        else fmean(layer.rates.tolist()) / PHASES
        for layer in module.modules()
        if isinstance(layer, Quantized)
    ]
    return math.pow(0.5, fmean(bits) - 1)


def depth_factor(blocks: int) -> float:
    """For the rates of the whole student: the steps of all its blocks add up at its output."""
    return min(1.0, math.sqrt(_SHALLOW / blocks))


def length_factor(steps: int) -> float:
    """For the same rates: a long training gets as far with smaller steps, and with less noise."""
    return min(1.0, math.pow(_SHORT / max(steps, 1), 0.25))


def plain_rates(
    parameters: Iterable[nn.Parameter | None], rate: float, *, relative: bool
) -> list[Rated]:
    """For full-precision weights, biases and norms. A relative rate scales with the mean size."""
    return [
        Rated(p, rate * max(float(p.abs().mean()), _SMALLEST_SIZE) if relative else rate)
        for p in parameters
        if p is not None
    ]


def vectors_of(module: nn.Module) -> list[nn.Parameter]:
    """Biases and norm weights."""
    named = module.named_parameters()
    return [p for name, p in named if p.ndim == 1 and not name.endswith(("s1_shift", "s2_shift"))]


def shuffled(windows: int, epochs: int, generator: torch.Generator) -> list[int]:
    """The order in which the windows are seen."""
    return [w for _ in range(epochs) for w in torch.randperm(windows, generator=generator).tolist()]


def cosine_decay(done: int, total: int, closing: int = 0) -> float:
    """A single cosine would leave the last `closing` windows no rate to learn at."""
    if closing:
        main = total - closing
        if done >= main:
            return _CLOSING_RATE * cosine_decay(done - main, closing)
        return _CLOSING_RATE + (1 - _CLOSING_RATE) * cosine_decay(done, main)
    return (1 + math.cos(math.pi * done / total)) / 2


def block_loss(output: Tensor, target: Tensor, weights: Tensor, *, root: bool) -> Tensor:
    """output, target [tokens, d]; weights [d], the diagonal of the down projection's G.

    `root` takes each token's distance, not its square, so that a few huge tokens cannot rule.
    """
    squared = (output - target).square() @ weights / weights.sum()
    return ((squared + 1e-20).sqrt() if root else squared).mean()
