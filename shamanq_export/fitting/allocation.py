"""Choose each layer's rank."""

from dataclasses import replace

import torch

from ..method import ranks
from ..method.admm import factorize
from ..method.metric import squared_norm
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
from .statistics import StoredCurvature


def planned_ranks(structure: Structure, recipe: Recipe) -> dict[str, int]:
    """What shapes alone can tell. Measured ranks come later, within the bits of uniform ones."""
    if recipe.ranks != "table":
        return ranks.uniform_ranks(structure.shapes, recipe.bits)
    priors = {n: _depth(structure, recipe, n) * role_of(n).weight for n in structure.layers}
    return ranks.weighted_ranks(structure.shapes, recipe.bits, priors)


def measured_ranks(
    model: Model, curvature: StoredCurvature, group: ProcessGroup, progress: Progress
) -> dict[str, int]:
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
    return ranks.greedy_ranks(structure.shapes, recipe.bits, laws)


def _probe_file(layer: str) -> str:
    return f"{FIT}/probe/{layer}"


def _depth(structure: Structure, recipe: Recipe, layer: str) -> float:
    block = structure.layers[layer].block
    return ranks.depth_prior(block, len(structure.blocks), recipe.depth_prior)


def _probe(model: Model, curvature: StoredCurvature, name: str) -> Tensors:
    recipe, shape = curvature.recipe, curvature.structure.layers[name].shape
    generator = generator_for(recipe.seed, "probe", name)
    weight = weight_of(model.get_submodule(name)).to(curvature.device, torch.float32)
    in_side, out_side = (curvature.side(name, letter, initial=True) for letter in "ag")
    metric = out_side.tempered(recipe.tempering), in_side.tempered(recipe.tempering)
    tried, errors = ranks.probe_ranks(shape, recipe.bits, recipe.probe_spread), []
    structure = curvature.structure
    dtype = dtype_of(model.get_submodule(structure.blocks[structure.layers[name].block]))
    for rank in tried:
        fit = factorize(weight, *metric, rank, recipe.probe_iterations, generator, dtype=dtype)
        errors.append(squared_norm(weight - fit.dense(), in_side, out_side))
    return {"ranks": torch.tensor(tried), "errors": torch.tensor(errors, dtype=torch.float64)}
