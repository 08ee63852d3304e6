"""Measure what each layer's error costs the model, and give the bits to the costly ones."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from shamanq_formats.dtypes import Array

from ..method import ranks, stacking
from ..method.admm import ANNEALED, Factors, Schedule, factorize
from ..method.head import Head
from ..method.metric import Side
from ..models.placement import dtype_of
from ..models.structure import weight_of
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.folder import FIT
from ..seeds import generator_for
from .allocation import Layers, climbed
from .layer import fit_layer
from .statistics import StoredCurvature, observe

TRIAL_ITERATIONS = 4
TRIAL_BITS = 1.0
TRIAL_WINDOWS = 6

_COSTS = f"{FIT}/probe/costs"
_TOKENS_TOGETHER = 32  # errors at neighbouring tokens add up before they are squared


def trial_stages(recipe: Recipe) -> int:
    """A first stage takes a layer's few large directions, and says little about the later ones."""
    return 1 + (recipe.bits > stacking.MOST_FOR_ONE_FIT)


def layers_by_kl(
    model: Model,
    head: Head,
    samples: Tensor,
    curvature: StoredCurvature,
    group: ProcessGroup,
    progress: Progress,
) -> Layers:
    folder, structure, recipe = curvature.folder, curvature.structure, curvature.recipe
    if not group.led(lambda: folder.has(_COSTS)):
        own = group.share(list(structure.layers))
        trials = {n: _Trial(model, curvature, n) for n in progress.track(own, "Trial fits")}
        watchers = {name: trial.add for name, trial in trials.items()}
        for ids in progress.track(list(samples[-TRIAL_WINDOWS:]), "Weighing their errors"):
            observe(model, head, watchers, ids.to(curvature.device))
        found = {name: torch.tensor([t.bits, float(t.cost)]) for name, t in trials.items()}
        everyones = {name: probe for part in group.gather(found) for name, probe in part.items()}
        group.led(partial(folder.save, _COSTS, everyones))
    probes = {
        name: (float(bits), float(cost)) for name, (bits, cost) in folder.load(_COSTS).items()
    }
    targets = stacking.targets_from_costs(structure.shapes, probes, recipe.bits)
    return climbed(structure, recipe, targets)


class _Trial:
    """A rough fit of one layer. To second order, its KL is the square of δ · (error · x)."""

    def __init__(self, model: Model, curvature: StoredCurvature, name: str) -> None:
        recipe, layer = curvature.recipe, curvature.structure.layers[name]
        self._weight = weight_of(model.get_submodule(name))
        self._centered = layer.bias and recipe.center_inputs and not layer.experts
        rank = ranks.floor_rank(layer.shape.ideal_rank(min(recipe.bits, TRIAL_BITS)))
        generator = generator_for(recipe.seed, "trial", name)
        dtype = dtype_of(model.get_submodule(curvature.structure.blocks[layer.block]))

        def solve(target: Tensor, g: Side, a: Side, _: Schedule) -> Factors:
            settings = rank, TRIAL_ITERATIONS, generator
            return factorize(target, g, a, *settings, dtype=dtype, schedule=ANNEALED)

        g, a = (curvature.sides(name, letter, initial=True) for letter in "ga")
        fits, _ = fit_layer(self._weight, g, a, recipe.tempering, trial_stages(recipe), solve)
        self._stages = [(_packed(fit.u), _packed(fit.v), fit.s1, fit.s2) for fit in fits]
        self.bits = len(fits) * layer.shape.bits(rank) / layer.shape.weights
        self.cost = fits[0].s1.new_zeros(())

    def add(self, x: Tensor, delta: Tensor, counts: Sequence[int] | None = None) -> None:
        x = x.float() - x.float().mean(0) if self._centered else x.float()
        error = self._weight.to(x.device)
        for u, v, s1, s2 in self._stages:
            signs = (torch.from_numpy(np.unpackbits(own, -1)).to(x.device) - 0.5 for own in (u, v))
            error = error - Factors(next(signs), next(signs), s1, s2).dense()
        each = zip(x.split(list(counts)), error, strict=True) if counts else [(x, error)]
        effects = (torch.cat([tokens @ own.T for tokens, own in each]) * delta).sum(1)
        padded = torch.nn.functional.pad(effects, (0, -len(effects) % _TOKENS_TOGETHER))
        self.cost += padded.view(-1, _TOKENS_TOGETHER).sum(1).square().sum()


def _packed(latents: Tensor) -> Array:
    return np.packbits((latents > 0).cpu().numpy(), -1)
