"""Give each layer its bits, and with them its form; under a size, the tables too."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean, median

from shamanq_formats import ShamanQError
from shamanq_formats.filters import PHASES, segment_sizes
from shamanq_formats.manifest import SCALE_BITS, Layer

from ..method import ranks
from ..method.allocation import (
    LOWEST_LAYER_RATE,
    MOST_FOR_FACTORS,
    Demand,
    Share,
    allocate,
    levels_of,
    spent_bits,
)
from ..method.codes import filter_of
from ..method.tables import sign_bits
from ..models.roles import role_of
from ..models.structure import Structure
from ..recipe.settings import Recipe

Layers = dict[str, Layer]

# Bits of signs for each weight. From here on, so few layers would be factors that none is.
_ALL_FILTERED = LOWEST_LAYER_RATE / PHASES + 0.2
_LARGEST_SHIFT = 0.5  # of a layer that may be factors, from the budget, as a share of it


def with_form_chosen(recipe: Recipe, structure: Structure) -> Recipe:
    """Settle `form` and `ranks`, once the bits are known."""
    shapes = budgeted_shapes(structure, recipe)
    weights = sum(shape.weights for shape in shapes.values())
    least = max(_ALL_FILTERED * weights, _least_filtered_bits(shapes))
    if recipe.form == "auto" and _sign_budget(shapes, recipe) >= least:
        recipe = replace(recipe, form="filtered")
    if recipe.ranks != "auto":
        return recipe
    may_filter = recipe.form == "filtered" or (
        recipe.form == "auto" and recipe.bits > MOST_FOR_FACTORS
    )
    return replace(recipe, ranks="kl" if recipe.size or may_filter else "table")


def planned_layers(structure: Structure, recipe: Recipe) -> Layers:
    """Return what shapes alone can tell. Measurements come later, within the same bits."""
    shapes = budgeted_shapes(structure, recipe)
    if recipe.ranks == "table":
        priors = {n: depth_of(structure, recipe, n) * role_of(n).weight for n in structure.layers}
        return layers_of_ranks(structure, recipe, ranks.weighted_ranks(shapes, recipe.bits, priors))
    uniform = ranks.uniform_ranks(shapes, recipe.bits)
    if recipe.ranks != "kl":
        return layers_of_ranks(structure, recipe, uniform)
    return _at_levels(structure, recipe, dict.fromkeys(shapes, 0.0))


def budgeted_shapes(structure: Structure, recipe: Recipe) -> ranks.Shapes:
    """A file's size must pay for padding too."""
    return structure.padded_shapes if recipe.size else structure.shapes


def layers_of_ranks(structure: Structure, recipe: Recipe, chosen: Mapping[str, int]) -> Layers:
    """Return factors of these ranks, or else filtered signs of about their bits."""
    if recipe.form != "filtered":
        return {name: layer.record(chosen[name]) for name, layer in structure.layers.items()}
    bits = {name: s.bits(chosen[name]) / s.weights for name, s in structure.shapes.items()}
    return _at_levels(structure, recipe, bits)


def allocate_by_kl(
    structure: Structure,
    recipe: Recipe,
    costs: Mapping[str, Sequence[float]],
    finished: Layers,
    tables: Mapping[str, Demand],
    spare_bits: float,
) -> tuple[Layers, dict[str, list[int]]]:
    """Return the layers, and the rates of `tables`, which bring `spare_bits` to the budget.

    `costs` has those of each layer's segments. A run that goes on keeps its `finished` layers.
    """
    shapes = budgeted_shapes(structure, recipe)
    levels = {name: levels_of(shape, costs[name]) for name, shape in shapes.items()}
    if recipe.form != "filtered":
        middle, reach = median(map(fmean, levels.values())), _LARGEST_SHIFT * recipe.bits
        for name, of_segments in levels.items():
            shift = min(max(fmean(of_segments), middle - reach), middle + reach) - fmean(
                of_segments
            )
            levels[name] = [level + shift for level in of_segments]
    demands = {n: Demand(s, levels[n], recipe.form) for n, s in shapes.items() if n not in finished}
    spare_bits -= sum(_sign_bits(layer, shapes[name]) for name, layer in finished.items())
    shares = allocate(demands | dict(tables), _sign_budget(shapes, recipe) + spare_bits)
    layers = {n: finished.get(n) or _record(structure, n, shares[n]) for n in structure.layers}
    return layers, {name: shares[name].rates for name in tables}


def expected_table_bits(recipe: Recipe) -> float:
    """Under a size, the tables' bits before any measurement: those given, or about the layers'."""
    return recipe.table_bits or min(max(recipe.bits, 1.6), 6.0)


def table_budget(structure: Structure, recipe: Recipe) -> float:
    return sum(sign_bits(t, expected_table_bits(recipe)) for t in structure.tables.values())


def depth_of(structure: Structure, recipe: Recipe, layer: str) -> float:
    block = structure.layers[layer].block
    return ranks.depth_prior(block, len(structure.blocks), recipe.depth_prior)


def _at_levels(structure: Structure, recipe: Recipe, levels: Mapping[str, float]) -> Layers:
    shapes = budgeted_shapes(structure, recipe)
    demands = {
        name: Demand(shape, [levels[name]] * len(segment_sizes(shape.rows)), recipe.form)
        for name, shape in shapes.items()
    }
    allowed = _sign_budget(shapes, recipe)
    if recipe.form == "filtered" and _least_filtered_bits(shapes) > allowed:
        raise ShamanQError(
            f"Filtered signs need {LOWEST_LAYER_RATE / PHASES:g} bits a weight beside their "
            f"scales, and the budget is {recipe.bits:g} in all. Give more, or form=auto."
        )
    return {n: _record(structure, n, share) for n, share in allocate(demands, allowed).items()}


def _least_filtered_bits(shapes: ranks.Shapes) -> int:
    return sum(
        spent_bits(shape, Share(rates=[LOWEST_LAYER_RATE] * len(segment_sizes(shape.rows))))
        for shape in shapes.values()
    )


def _record(structure: Structure, name: str, share: Share) -> Layer:
    layer = structure.layers[name].record(share.rank)
    return replace(layer, stages=0, filter=filter_of(share.rates)) if share.rates else layer


def _sign_budget(shapes: ranks.Shapes, recipe: Recipe) -> float:
    return sum(recipe.bits * shape.weights - SCALE_BITS * shape.edges for shape in shapes.values())


def _sign_bits(layer: Layer, shape: ranks.Shape) -> int:
    if layer.filter:
        return spent_bits(shape, Share(rates=list(layer.filter.rates)))
    return (layer.rank + SCALE_BITS * (layer.stages - 1)) * shape.edges
