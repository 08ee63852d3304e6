"""The parts of the paper's method that only the presets `paper` and `nanoquant` use."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..allocate import ranks
from ..allocate.layers import Layers, budgeted_shapes, depth_prior_of, layers_of_ranks
from ..model.roles import role_of
from ..model.structure import weight_of
from ..run.folder import RANK_PROBES
from ..run.tensor_files import Tensors
from ..run.workspace import Workspace
from ..seeds import generator_for
from .admm import Factors, factorize
from .block_tuning import tune_dense_layers, tune_latents
from .layer_fit import fit_layer
from .metric import Side, squared_norm
from .reconstruction import BlockProblem
from .statistics import StoredCurvature


def per_layer_steps(
    problem: BlockProblem, factorize_group: Callable[[Sequence[str]], None]
) -> list[Callable[[], None]]:
    """Return NanoQuant's schedule, which tunes the block before and after it fits each layer."""
    tuning = problem.workspace.recipe.tuning
    names = [name for group in problem.block.groups for name in group]
    steps: list[Callable[[], None]] = []
    for name in sorted(names, key=lambda name: role_of(name).order):
        epoch_share = role_of(name).epoch_share if tuning.layer_epochs == "by_role" else 1.0
        tuned = problem.block.name if tuning.retune_layers else name
        steps.append(partial(tune_dense_layers, problem, epoch_share))
        steps.append(partial(factorize_group, [name]))
        steps.append(partial(tune_latents, problem, tuned, epoch_share))
    return steps


def probe_ranks(workspace: Workspace, curvature: StoredCurvature) -> Layers:
    """The paper's measured allocator: fit each layer at three ranks, and extrapolate its error."""
    folder = workspace.folder
    group = workspace.group
    structure = workspace.structure
    recipe = workspace.recipe
    files = {name: f"{RANK_PROBES}/{name}" for name in structure.layers}
    missing = group.on_rank_zero(lambda: [name for name in files if not folder.has(files[name])])
    share = group.share(missing)
    total = len(group.share(list(files)))
    with workspace.progress.task("Rank probe", total, done=total - len(share)) as advance:
        for name in share:
            folder.save(files[name], _probe_layer(workspace, curvature, name))
            advance()
    group.wait()

    laws = {}
    for name, file in files.items():
        probe = folder.load(file)
        law = ranks.fit_power_law(probe["ranks"].tolist(), probe["errors"].tolist())
        laws[name] = replace(law, level=law.level * depth_prior_of(structure, recipe, name))
    chosen = ranks.greedy_ranks(budgeted_shapes(structure, recipe), recipe.budget.bits, laws)
    return layers_of_ranks(structure, recipe, chosen)


def _probe_layer(workspace: Workspace, curvature: StoredCurvature, name: str) -> Tensors:
    """Return the ranks that were tried, and the error of each under the teacher's curvature."""
    recipe = workspace.recipe
    runner = workspace.load_runner()
    shape = workspace.structure.layers[name].shape
    weight = weight_of(runner.model.get_submodule(name))
    generator = generator_for(recipe.text.seed, "probe", name)
    out_sides = curvature.sides(name, "g", of_teacher=True)
    in_sides = curvature.sides(name, "a", of_teacher=True)
    weight_norm = squared_norm(
        weight.to(runner.device, torch.float32),
        in_side=curvature.side(name, "a", of_teacher=True),
        out_side=curvature.side(name, "g", of_teacher=True),
    )

    def error_at(rank: int) -> float:
        def solve(target: Tensor, g: Side, a: Side) -> Factors:
            iterations = recipe.budget.probe_iterations
            return factorize(target, g, a, rank, iterations, generator, dtype=runner.dtype)

        _, relative_error = fit_layer(weight, out_sides, in_sides, recipe.solver.tempering, solve)
        return weight_norm / shape.copies * relative_error

    tried = ranks.ranks_to_probe(shape, recipe.budget.bits, recipe.budget.probe_spread)
    errors = torch.tensor([error_at(rank) for rank in tried], dtype=torch.float64)
    return {"ranks": torch.tensor(tried), "errors": errors}
