"""From a recipe's budget to the record of each layer: its form, and its rank or its rates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean, median

import numpy as np

from shamanq_formats import ShamanQError
from shamanq_formats.filters import PHASES, segment_sizes
from shamanq_formats.manifest import SCALE_BITS, Layer

from ..config.settings import Recipe
from ..model.roles import role_of
from ..model.shape import Shape, Shapes
from ..model.structure import Structure
from ..trellis.codes import filter_of
from . import ranks
from .greedy import LOWEST_LAYER_RATE, Allocation, Candidate, allocate, levels_of, spent_bits

Layers = dict[str, Layer]

# Sign bits for each weight. Above this, so few layers would be factors that none is.
_ALL_FILTERED_BITS = LOWEST_LAYER_RATE / PHASES + 0.2
# Where layers may be factors, a layer's level stays within this share of the budget of the median.
_LARGEST_LEVEL_SHIFT = 0.5
# An expert's cost moves so far towards the mean of its stack, since other text uses other experts.
_EXPERT_SHRINKAGE = 0.25
RATE_BYTES = 3  # in a file's header, for each segment


def can_filter_every_layer(structure: Structure, recipe: Recipe) -> bool:
    """Say whether the budget is large enough to make every layer filtered signs."""
    shapes = budgeted_shapes(structure, recipe)
    weights = sum(shape.weights for shape in shapes.values())
    needed = max(_ALL_FILTERED_BITS * weights, _fewest_filtered_bits(shapes))
    return _sign_budget(shapes, recipe) >= needed


def planned_layers(structure: Structure, recipe: Recipe) -> Layers:
    """Return the layers as far as shapes alone decide them.

    A recipe that measures its layers later moves bits between them, within the same total.
    """
    shapes = budgeted_shapes(structure, recipe)
    bits = recipe.budget.bits
    if recipe.budget.ranks == "table":
        priors = {
            name: depth_prior_of(structure, recipe, name) * role_of(name).prior for name in shapes
        }
        return layers_of_ranks(structure, recipe, ranks.weighted_ranks(shapes, bits, priors))
    uniform = ranks.uniform_ranks(shapes, bits)  # which also refuses too small a budget
    if recipe.budget.ranks == "kl":
        return _layers_at_levels(structure, recipe, dict.fromkeys(shapes, 0.0))
    return layers_of_ranks(structure, recipe, uniform)


def budgeted_shapes(structure: Structure, recipe: Recipe) -> Shapes:
    """Return the shapes that the budget pays for. A file's size includes their padding."""
    return structure.padded_shapes if recipe.budget.size else structure.shapes


def layers_of_ranks(structure: Structure, recipe: Recipe, chosen: Mapping[str, int]) -> Layers:
    """Return factors of the chosen ranks, or filtered signs of about the same bits."""
    if recipe.budget.form != "filtered":
        return {name: layer.as_factors(chosen[name]) for name, layer in structure.layers.items()}
    bits = {
        name: shape.bits_at_rank(chosen[name]) / shape.weights
        for name, shape in structure.shapes.items()
    }
    return _layers_at_levels(structure, recipe, bits)


def allocate_by_cost(
    structure: Structure,
    recipe: Recipe,
    *,
    costs: Mapping[str, Sequence[float]],
    finished: Layers,
    embeddings: Mapping[str, Candidate],
    embedding_bits: float,
) -> tuple[Layers, dict[str, list[int]]]:
    """Return the layers, and the rates of `embeddings`, by the measured cost of each segment.

    The embeddings compete with the layers, and add `embedding_bits` to the common budget.
    A resumed run keeps its `finished` layers as they are.
    """
    shapes = budgeted_shapes(structure, recipe)
    is_filtered = recipe.budget.form == "filtered"
    levels = {
        name: levels_of(shape, _costs_to_weigh(shape, costs[name], by_expert=is_filtered))
        for name, shape in shapes.items()
    }
    if not is_filtered:
        levels = _clamped_around_median(levels, _LARGEST_LEVEL_SHIFT * recipe.budget.bits)
    candidates = {
        name: Candidate(shape, levels[name], recipe.budget.form)
        for name, shape in shapes.items()
        if name not in finished
    }
    spent = sum(_sign_bits(layer, shapes[name]) for name, layer in finished.items())
    budget = _sign_budget(shapes, recipe) + (embedding_bits - spent)
    if recipe.budget.size:  # the size of the header was planned for one list of rates in a layer
        further_rates = sum(len(levels[name]) - _segment_count(shapes[name]) for name in shapes)
        budget -= 8 * RATE_BYTES * further_rates
    allocations = allocate(candidates | dict(embeddings), budget)
    layers = {
        name: finished.get(name) or _record(structure, name, allocations[name]) for name in shapes
    }
    return layers, {name: allocations[name].rates for name in embeddings}


def depth_prior_of(structure: Structure, recipe: Recipe, layer: str) -> float:
    block = structure.layers[layer].block
    return ranks.depth_prior(block, len(structure.blocks), recipe.budget.depth_prior)


def _costs_to_weigh(shape: Shape, costs: Sequence[float], *, by_expert: bool) -> list[float]:
    """Return the cost of each segment of each expert, or of all experts together."""
    of_experts = np.reshape(costs, (shape.copies, -1))
    if shape.copies == 1 or not by_expert:
        return [float(cost) for cost in of_experts.sum(axis=0)]
    shrunk = (1 - _EXPERT_SHRINKAGE) * of_experts + _EXPERT_SHRINKAGE * of_experts.mean(axis=0)
    return [float(cost) for cost in shrunk.flat]


def _clamped_around_median(levels: dict[str, list[float]], reach: float) -> dict[str, list[float]]:
    """Shift each layer's levels so that their mean is within `reach` of the median layer's."""
    middle = median(map(fmean, levels.values()))
    clamped = {}
    for name, segment_levels in levels.items():
        mean = fmean(segment_levels)
        shift = min(max(mean, middle - reach), middle + reach) - mean
        clamped[name] = [level + shift for level in segment_levels]
    return clamped


def _layers_at_levels(structure: Structure, recipe: Recipe, levels: Mapping[str, float]) -> Layers:
    """Allocate the budget with one level for all segments of a layer."""
    shapes = budgeted_shapes(structure, recipe)
    budget = _sign_budget(shapes, recipe)
    if recipe.budget.form == "filtered" and _fewest_filtered_bits(shapes) > budget:
        raise ShamanQError(
            f"Filtered signs need {LOWEST_LAYER_RATE / PHASES:g} bits a weight beside their "
            f"scales, and the budget is {recipe.budget.bits:g} in all. Give more, or form=auto."
        )
    candidates = {
        name: Candidate(shape, [levels[name]] * _segment_count(shape), recipe.budget.form)
        for name, shape in shapes.items()
    }
    allocations = allocate(candidates, budget)
    return {name: _record(structure, name, allocations[name]) for name in shapes}


def _fewest_filtered_bits(shapes: Shapes) -> int:
    return sum(
        spent_bits(shape, Allocation(rates=[LOWEST_LAYER_RATE] * _segment_count(shape)))
        for shape in shapes.values()
    )


def _segment_count(shape: Shape) -> int:
    return len(segment_sizes(shape.rows))


def _record(structure: Structure, name: str, allocation: Allocation) -> Layer:
    layer = structure.layers[name].as_factors(allocation.rank)
    if allocation.rates:
        return replace(layer, stages=0, filter=filter_of(allocation.rates))
    return layer


def _sign_budget(shapes: Shapes, recipe: Recipe) -> float:
    """Return the bits that the scales leave for signs."""
    bits = recipe.budget.bits
    return sum(bits * shape.weights - SCALE_BITS * shape.edges for shape in shapes.values())


def _sign_bits(layer: Layer, shape: Shape) -> int:
    """Return what a finished layer takes beyond one set of scales."""
    if layer.filter:
        return spent_bits(shape, Allocation(rates=list(layer.filter.rates)))
    return (layer.rank + SCALE_BITS * (layer.stages - 1)) * shape.edges
