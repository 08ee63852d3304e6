"""Choose each layer's rank."""

from dataclasses import replace

import torch

from ..method import ranks
from ..method.admm import factorize
from ..method.metric import prepare_side, squared_norm
from ..models.roles import role_of
from ..models.structure import Structure, weight_of
from ..recipe import Recipe
from ..run_folder import Tensors
from .job import Job
from .statistics import shrunken_curvature


def planned_ranks(structure: Structure, recipe: Recipe) -> dict[str, int]:
    """What shapes alone can tell. Measured ranks come later, within the bits of uniform ones."""
    if recipe.ranks != "table":
        return ranks.uniform_ranks(structure.shapes, recipe.bits)
    priors = {n: _depth(structure, recipe, n) * role_of(n).weight for n in structure.layers}
    return ranks.weighted_ranks(structure.shapes, recipe.bits, priors)


def allocate_ranks(job: Job) -> dict[str, int]:
    if job.recipe.ranks != "measured":
        return planned_ranks(job.structure, job.recipe)
    missing = [name for name in job.structure.layers if not job.has(f"probe/{name}")]
    for name in job.progress.track(job.team.share(missing), "Rank probe"):
        job.folder.save(f"probe/{name}", _probe(job, name))
    job.team.wait()
    laws = {}
    for name in job.structure.layers:
        probe = job.folder.load(f"probe/{name}")
        law = ranks.fit_power_law(probe["ranks"].tolist(), probe["errors"].tolist())
        laws[name] = replace(law, level=law.level * _depth(job.structure, job.recipe, name))
    return ranks.greedy_ranks(job.structure.shapes, job.recipe.bits, laws)


def _depth(structure: Structure, recipe: Recipe, layer: str) -> float:
    block = structure.layers[layer].block
    return ranks.depth_prior(block, len(structure.blocks), recipe.depth_prior)


def _probe(job: Job, name: str) -> Tensors:
    recipe, generator = job.recipe, job.generator("probe", name)
    weight = weight_of(job.model.get_submodule(name)).to(job.device, torch.float32)
    curvature = shrunken_curvature(job, name, initial=True)
    out_side = prepare_side(curvature.g, recipe.tempering, recipe.eigenvalues, generator)
    in_side = prepare_side(curvature.a, recipe.tempering, recipe.eigenvalues, generator)
    tried = ranks.probe_ranks(job.structure.layers[name].shape, recipe.bits, recipe.probe_spread)
    errors = []
    for rank in tried:
        fit = factorize(weight, out_side, in_side, rank, recipe.probe_iterations, generator)
        errors.append(squared_norm(weight - fit.dense(), curvature.a, curvature.g))
    return {"ranks": torch.tensor(tried), "errors": torch.tensor(errors, dtype=torch.float64)}
