"""Gather each layer's curvature through the model as it stands, and keep it in the run folder."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial

from torch import Tensor, nn

from ..method.curvature import Curvature, CurvatureFit, shrink
from ..method.head import cross_entropy_backward
from ..method.ranks import Shape
from ..models.replay import final_hidden
from ..recipe import Recipe
from .job import Job


def statistics_bytes(shape: Shape, recipe: Recipe) -> int:
    """Of one layer while it is fitted: the sums, and the last pass's result and its inverses."""
    if recipe.curvature == "diagonal":
        return 4 * (shape.rows + shape.columns)
    copies = 3 if recipe.curvature_passes > 1 or recipe.refreshes else 2
    return 4 * copies * (shape.rows**2 + shape.columns**2)


def refresh_points(job: Job) -> list[int]:
    """The blocks before which the curvature is measured again, evenly spaced."""
    period = -(-len(job.blocks) // (job.recipe.refreshes + 1))
    return list(range(period, len(job.blocks), period))


def fit_curvature(job: Job) -> None:
    _fit_from(job, 0, None, job.recipe.curvature_passes)


def refresh_curvature(job: Job, block: int) -> None:
    """One warm-started pass for the layers from `block` on."""
    _fit_from(job, block, _measured_at(job, block - 1), 1)


def shrunken_curvature(job: Job, layer: str, *, initial: bool = False) -> Curvature:
    point = 0 if initial else _measured_at(job, job.structure.layers[layer].block)
    fitted, recipe = _load(job, layer, point), job.recipe
    return Curvature(
        shrink(fitted.a, recipe.input_shrinkage), shrink(fitted.g, recipe.output_shrinkage)
    )


def _measured_at(job: Job, block: int) -> int:
    return max([0] + [point for point in refresh_points(job) if point <= block])


def _piece(layer: str, point: int) -> str:
    return f"curvature-{point}/{layer}"


def _load(job: Job, layer: str, point: int) -> Curvature:
    saved = job.folder.load(_piece(layer, point))
    return Curvature(saved["a"].to(job.device), saved["g"].to(job.device))


def _fit_from(job: Job, point: int, warm_from: int | None, passes: int) -> None:
    layers = [name for name, layer in job.structure.layers.items() if layer.block >= point]
    groups = [
        group
        for group in _within_budget(job, layers)
        if not all(job.folder.has(_piece(name, point)) for name in group)
    ]
    windows = job.first_windows(job.recipe.curvature_samples)
    with job.progress.task("Curvature", len(groups) * passes * len(windows)) as advance:
        for group in groups:
            fitted = {} if warm_from is None else {n: _load(job, n, warm_from) for n in group}
            for _ in range(passes):
                fits = {n: CurvatureFit(job.recipe.curvature, fitted.pop(n, None)) for n in group}
                for ids in windows:
                    _observe(job, fits, ids)
                    advance()
                fitted = {name: fits.pop(name).result() for name in group}
            for name, curvature in fitted.items():
                job.folder.save(_piece(name, point), {"a": curvature.a, "g": curvature.g})


def _within_budget(job: Job, layers: Sequence[str]) -> Iterator[list[str]]:
    group: list[str] = []
    used = 0
    for name in layers:
        size = statistics_bytes(job.structure.layers[name].shape, job.recipe)
        if group and used + size > job.statistics_budget:
            yield group
            group, used = [], 0
        group.append(name)
        used += size
    yield group


def _observe(job: Job, fits: dict[str, CurvatureFit], ids: Tensor) -> None:
    def on_layer(
        fit: CurvatureFit, _: nn.Module, args: tuple[Tensor, ...], output: Tensor
    ) -> Tensor:
        x = args[0].detach().flatten(0, -2)
        output.requires_grad_().register_hook(lambda delta: fit.add(x, delta.flatten(0, -2)))
        return output.clone()  # the model may change it in place

    with ExitStack() as hooks:
        for name, fit in fits.items():
            layer = job.model.get_submodule(name)
            hooks.enter_context(layer.register_forward_hook(partial(on_layer, fit)))
        cross_entropy_backward(job.head, final_hidden(job.model, ids), ids)
