"""Choose each layer's rank."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer

from ..method import ranks, stacking
from ..method.admm import Factors, Schedule, factorize
from ..method.metric import Side, squared_norm
from ..models.placement import dtype_of
from ..models.roles import role_of
from ..models.structure import Structure, weight_of
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.folder import FIT
from ..runs.tensor_files import Tensors
from ..seeds import generator_for
from .layer import fit_layer
from .statistics import StoredCurvature

Layers = dict[str, Layer]


def planned_layers(structure: Structure, recipe: Recipe) -> Layers:
    """What shapes alone can tell. Measured ranks come later, within the same bits."""
    shapes = budgeted_shapes(structure, recipe)
    uniform = ranks.uniform_ranks(shapes, recipe.bits)
    if recipe.ranks == "kl":
        return climbed(structure, recipe, dict.fromkeys(shapes, recipe.bits))
    if recipe.ranks == "table":
        priors = {n: _depth(structure, recipe, n) * role_of(n).weight for n in structure.layers}
        return _stacked(structure, recipe, ranks.weighted_ranks(shapes, recipe.bits, priors))
    if not _stacks(recipe):
        return _stacked(structure, recipe, uniform)
    rungs = {n: stacking.highest_within(s, recipe.bits, recipe.stages) for n, s in shapes.items()}
    return _records(structure, rungs)


def budgeted_shapes(structure: Structure, recipe: Recipe) -> ranks.Shapes:
    """A file's size must pay for padding too."""
    return structure.padded_shapes if recipe.size else structure.shapes


def climbed(structure: Structure, recipe: Recipe, targets: Mapping[str, float]) -> Layers:
    shapes = budgeted_shapes(structure, recipe)
    allowed = recipe.bits * sum(shape.weights for shape in shapes.values())
    rungs = stacking.climb(shapes, targets, allowed, recipe.stages)
    if sum(rung.bits(shapes[name]) for name, rung in rungs.items()) > allowed:
        raise ShamanQError(f"{recipe.stages} stages cost more than the budget. Ask for fewer.")
    return _records(structure, rungs)


def _stacks(recipe: Recipe) -> bool:
    return recipe.stages > 1 or (not recipe.stages and recipe.bits > stacking.MOST_FOR_ONE_FIT)


def _stacked(structure: Structure, recipe: Recipe, single: Mapping[str, int]) -> Layers:
    """Layers that spend about what these single fits would."""
    if not _stacks(recipe):
        return _records(structure, {name: stacking.Rung(rank) for name, rank in single.items()})
    targets = {name: s.bits(single[name]) / s.weights for name, s in structure.shapes.items()}
    return climbed(structure, recipe, targets)


def _records(structure: Structure, rungs: Mapping[str, stacking.Rung]) -> Layers:
    return {name: layer.record(*rungs[name]) for name, layer in structure.layers.items()}


def measured_layers(
    model: Model, curvature: StoredCurvature, group: ProcessGroup, progress: Progress
) -> Layers:
    """The paper's way: by each layer's error in its own metric, at three ranks."""
    folder, structure, recipe = curvature.folder, curvature.structure, curvature.recipe
    missing = group.led(lambda: [n for n in structure.layers if not folder.has(_probe_file(n))])
    own, total = group.share(missing), len(group.share(list(structure.layers)))
    with progress.task("Rank probe", total, total - len(own)) as advance:
        for name in own:
            folder.save(_probe_file(name), _probe(model, curvature, name))
            advance()
    group.wait()
    laws = {}
    for name in structure.layers:
        probe = folder.load(_probe_file(name))
        law = ranks.fit_power_law(probe["ranks"].tolist(), probe["errors"].tolist())
        laws[name] = replace(law, level=law.level * _depth(structure, recipe, name))
    shapes = budgeted_shapes(structure, recipe)
    return _stacked(structure, recipe, ranks.greedy_ranks(shapes, recipe.bits, laws))


def _probe_file(layer: str) -> str:
    return f"{FIT}/probe/{layer}"


def _depth(structure: Structure, recipe: Recipe, layer: str) -> float:
    block = structure.layers[layer].block
    return ranks.depth_prior(block, len(structure.blocks), recipe.depth_prior)


def _probe(model: Model, curvature: StoredCurvature, name: str) -> Tensors:
    recipe, shape = curvature.recipe, curvature.structure.layers[name].shape
    generator = generator_for(recipe.seed, "probe", name)
    weight, structure = weight_of(model.get_submodule(name)), curvature.structure
    g, a = (curvature.sides(name, letter, initial=True) for letter in "ga")
    dtype = dtype_of(model.get_submodule(structure.blocks[structure.layers[name].block]))
    pooled = [curvature.side(name, letter, initial=True) for letter in "ag"]
    size = squared_norm(weight.to(curvature.device, torch.float32), *pooled) / shape.copies

    def error_at(rank: int) -> float:
        def solve(target: Tensor, g: Side, a: Side, _: Schedule) -> Factors:
            return factorize(target, g, a, rank, recipe.probe_iterations, generator, dtype=dtype)

        return size * fit_layer(weight, g, a, recipe.tempering, 1, solve)[1]

    tried = ranks.probe_ranks(shape, recipe.bits, recipe.probe_spread)
    errors = torch.tensor([error_at(rank) for rank in tried], dtype=torch.float64)
    return {"ranks": torch.tensor(tried), "errors": errors}
