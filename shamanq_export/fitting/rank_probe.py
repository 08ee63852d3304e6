"""The paper's allocator: ranks by each layer's error in its own metric, probed at three ranks."""

from dataclasses import replace

import torch
from torch import Tensor

from ..method import ranks
from ..method.admm import Factors, factorize
from ..method.metric import Side, squared_norm
from ..models.placement import dtype_of
from ..models.structure import weight_of
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.folder import FIT
from ..runs.tensor_files import Tensors
from ..seeds import generator_for
from .allocation import Layers, budgeted_shapes, depth_of, layers_of_ranks
from .layer import fit_layer
from .statistics import StoredCurvature


def measured_layers(
    model: Model, curvature: StoredCurvature, group: ProcessGroup, progress: Progress
) -> Layers:
    folder, structure, recipe = curvature.folder, curvature.structure, curvature.recipe
    missing = group.on_rank_zero(
        lambda: [n for n in structure.layers if not folder.has(_probe_file(n))]
    )
    share, total = group.share(missing), len(group.share(list(structure.layers)))
    with progress.task("Rank probe", total, total - len(share)) as advance:
        for name in share:
            folder.save(_probe_file(name), _probe(model, curvature, name))
            advance()
    group.wait()
    laws = {}
    for name in structure.layers:
        probe = folder.load(_probe_file(name))
        law = ranks.fit_power_law(probe["ranks"].tolist(), probe["errors"].tolist())
        laws[name] = replace(law, level=law.level * depth_of(structure, recipe, name))
    shapes = budgeted_shapes(structure, recipe)
    return layers_of_ranks(structure, recipe, ranks.greedy_ranks(shapes, recipe.bits, laws))


def _probe_file(layer: str) -> str:
    return f"{FIT}/probe/{layer}"


def _probe(model: Model, curvature: StoredCurvature, name: str) -> Tensors:
    recipe, shape = curvature.recipe, curvature.structure.layers[name].shape
    generator = generator_for(recipe.seed, "probe", name)
    weight, structure = weight_of(model.get_submodule(name)), curvature.structure
    g, a = (curvature.sides(name, letter, initial=True) for letter in "ga")
    dtype = dtype_of(model.get_submodule(structure.blocks[structure.layers[name].block]))
    pooled = [curvature.side(name, letter, initial=True) for letter in "ag"]
    size = squared_norm(weight.to(curvature.device, torch.float32), *pooled) / shape.copies

    def error_at(rank: int) -> float:
        def solve(target: Tensor, g: Side, a: Side) -> Factors:
            return factorize(target, g, a, rank, recipe.probe_iterations, generator, dtype=dtype)

        return size * fit_layer(weight, g, a, recipe.tempering, solve)[1]

    tried = ranks.probe_ranks(shape, recipe.bits, recipe.probe_spread)
    errors = torch.tensor([error_at(rank) for rank in tried], dtype=torch.float64)
    return {"ranks": torch.tensor(tried), "errors": errors}
