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
from ..run_folder import FIRST_CURVATURE
from .job import Job


def statistics_bytes(shape: Shape, recipe: Recipe, copies: int | None = None) -> int:
    """Of one layer; by default while it is fitted, with the inverses of an earlier pass."""
    if recipe.curvature == "diagonal":
        return 4 * (shape.rows + shape.columns)
    copies = copies or (2 if recipe.curvature_passes > 1 or recipe.refreshes else 1)
    inputs = recipe.seq_len * shape.columns  # kept until their gradients come
    return 4 * (copies * (shape.rows**2 + shape.columns**2) + inputs)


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
    return f"curvature-{point}/{layer}" if point else f"{FIRST_CURVATURE}/{layer}"


def _load(job: Job, layer: str, point: int) -> Curvature:
    saved = job.folder.load(_piece(layer, point))
    return Curvature(saved["a"].to(job.device), saved["g"].to(job.device))


def _fit_from(job: Job, point: int, warm_from: int | None, passes: int) -> None:
    layers = [name for name, layer in job.structure.layers.items() if layer.block >= point]
    groups = list(_within_budget(job, [n for n in layers if not job.has(_piece(n, point))]))
    windows = job.first_windows(job.recipe.curvature_samples)
    rounds, estimator = list(job.rounds(len(windows))), job.recipe.curvature
    with job.progress.task("Curvature", len(groups) * passes * len(rounds)) as advance:
        for group in groups:
            fitted = {} if warm_from is None else {n: _load(job, n, warm_from) for n in group}
            for _ in range(passes):
                fits = {n: CurvatureFit(estimator, fitted.pop(n, None), job.team) for n in group}
                for window, counts in rounds:
                    _observe(job, fits, windows[window], counts)
                    advance()
                fitted = {name: fits.pop(name).result() for name in group}
            for name in group:
                job.save(_piece(name, point), {"a": fitted[name].a, "g": fitted.pop(name).g})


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
    if group:
        yield group


def _observe(job: Job, fits: dict[str, CurvatureFit], ids: Tensor, counts: bool) -> None:
    def on_layer(
        fit: CurvatureFit, _: nn.Module, args: tuple[Tensor, ...], output: Tensor
    ) -> Tensor:
        x = args[0].detach().flatten(0, -2)
        output.requires_grad_().register_hook(
            lambda delta: fit.add(x, delta.flatten(0, -2), counts=counts)
        )
        return output.clone()  # the model may change it in place

    with ExitStack() as hooks:
        for name, fit in fits.items():
            layer = job.model.get_submodule(name)
            hooks.enter_context(layer.register_forward_hook(partial(on_layer, fit)))
        cross_entropy_backward(job.head, final_hidden(job.model, ids), ids)
