"""Gather each layer's curvature through the model as it stands, and keep what the recipe reads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..method.curvature import Curvature, CurvatureFit, ExpertMoments, diagonal_of, shrink
from ..method.head import Head, cross_entropy_backward
from ..method.metric import Side, Spectrum, diagonal_map, prepare_side
from ..method.ranks import Shape
from ..models.replay import final_hidden
from ..models.structure import Structure
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.folder import FIRST_CURVATURE, WORK, RunFolder
from ..runs.tensor_files import Tensors
from ..seeds import generator_for

Watcher = Callable[..., None]  # takes x and δ, and for experts the count of tokens that each has

_OF_EXPERTS = "experts_"
_SIDE_PARTS = ("scale", "vectors", "values", "rest")


def stored_forms(recipe: Recipe) -> dict[str, tuple[float, int] | None]:
    """How A and G are kept, if at all: whole (None), or as a shrinkage's leading eigenpairs."""
    reads_a = not recipe.fresh_input or recipe.refreshes or recipe.ranks == "measured"
    whole = recipe.refreshes or not recipe.eigenvalues or recipe.curvature == "diagonal"
    return {
        letter: None if whole else (_shrinkage(recipe, letter), recipe.eigenvalues)
        for letter in ("ag" if reads_a else "g")
    }


def gathering_bytes(shape: Shape, recipe: Recipe) -> int:
    """Of one layer while it is fitted, with the inverses of an earlier pass."""
    if recipe.curvature == "diagonal":
        return 4 * (shape.rows + shape.columns)
    copies = 2 if recipe.curvature_passes > 1 or recipe.refreshes else 1
    inputs = recipe.seq_len * shape.columns  # kept until their gradients come
    return 4 * (copies * (shape.rows**2 + shape.columns**2) + inputs)


def refresh_points(blocks: int, refreshes: int) -> range:
    """The blocks before which the curvature is measured again, evenly spaced."""
    period = -(-blocks // (refreshes + 1))
    return range(period, blocks, period)


@dataclass(frozen=True, slots=True)
class StoredCurvature:
    """A point is the block before which a measurement was made; the teacher's is 0."""

    folder: RunFolder
    structure: Structure
    recipe: Recipe
    device: torch.device

    def side(self, layer: str, letter: str, *, initial: bool = False) -> Side:
        """Of the shrunken A or G, as last measured. It is not tempered yet."""
        saved = self._load(layer, 0 if initial else self._point_of(layer), letter)
        if letter in saved:
            return self._prepared(layer, letter, saved[letter])
        scale, vectors, values, rest = (saved[f"{letter}_{part}"] for part in _SIDE_PARTS)
        return Side(scale, Spectrum(vectors, values, float(rest)))

    def sides(self, layer: str, letter: str, *, initial: bool = False) -> list[Side]:
        """Experts share the correlations of their pooled tokens, and have their own diagonals."""
        pooled = self.side(layer, letter, initial=initial)
        if not self.structure.layers[layer].experts:
            return [pooled]
        key, gamma = f"{_OF_EXPERTS}{letter}", _shrinkage(self.recipe, letter)
        diagonals = self._load(layer, 0 if initial else self._point_of(layer), key)[key]
        return [
            Side(diagonal_map(shrink(diagonal, gamma)), pooled.spectrum) for diagonal in diagonals
        ]

    def output_diagonal(self, layer: str) -> Tensor:
        saved = self._load(layer, self._point_of(layer), "g")
        if "g" not in saved:
            return saved["g_scale"].square()
        return shrink(diagonal_of(saved["g"]), self.recipe.output_shrinkage)

    def whole(self, layer: str, point: int) -> Curvature:
        saved = self._load(layer, point, "")
        return Curvature(saved["a"], saved["g"])

    def point_before(self, block: int) -> int:
        points = refresh_points(len(self.structure.blocks), self.recipe.refreshes)
        return max([0] + [point for point in points if point <= block])

    def missing(self, point: int) -> list[str]:
        later = [name for name, layer in self.structure.layers.items() if layer.block >= point]
        return [name for name in later if not self.folder.has(curvature_file(name, point))]

    def save(self, layer: str, point: int, curvature: Curvature, of_experts: Tensors) -> None:
        tensors = {f"{_OF_EXPERTS}{letter}": diagonals for letter, diagonals in of_experts.items()}
        for letter, form in stored_forms(self.recipe).items():
            if form is None:
                tensors[letter] = getattr(curvature, letter)
                continue
            side = self._prepared(layer, letter, getattr(curvature, letter))
            spectrum = side.spectrum
            parts = side.scale, spectrum.vectors, spectrum.values, torch.tensor(spectrum.rest)
            tensors |= {f"{letter}_{n}": part for n, part in zip(_SIDE_PARTS, parts, strict=True)}
        self.folder.save(curvature_file(layer, point), tensors)

    def _prepared(self, layer: str, letter: str, statistic: Tensor) -> Side:
        shrunken = shrink(statistic, _shrinkage(self.recipe, letter))
        generator = generator_for(self.recipe.seed, letter, layer)
        return prepare_side(shrunken, self.recipe.eigenvalues, generator)

    def _point_of(self, layer: str) -> int:
        return self.point_before(self.structure.layers[layer].block)

    def _load(self, layer: str, point: int, letter: str) -> Tensors:
        saved = self.folder.load(curvature_file(layer, point))
        return {key: t.to(self.device) for key, t in saved.items() if key.startswith(letter)}


def curvature_file(layer: str, point: int) -> str:
    return f"{WORK}/curvature-{point}/{layer}" if point else f"{FIRST_CURVATURE}/{layer}"


def gather_curvature(
    model: Model,
    head: Head,
    samples: Tensor,
    stored: StoredCurvature,
    budget: int,
    group: ProcessGroup,
    progress: Progress,
    point: int = 0,
) -> None:
    """At a later `point`, one pass that starts from the last measurement.

    Processes share the layers, not the windows: the statistics cost far more than the passes
    through the model, each process holds only its own, and no matrix has to travel.
    """
    recipe, shapes = stored.recipe, stored.structure.shapes
    missing = sorted(
        group.on_rank_zero(lambda: stored.missing(point)), key=lambda n: -shapes[n].weights
    )
    sets = list(_within_budget(group.share(missing), stored, budget))
    windows = samples[: recipe.curvature_samples or None].to(stored.device)
    passes = 1 if point else recipe.curvature_passes
    with progress.task("Curvature", len(sets) * passes * len(windows)) as advance:
        for layers in sets:
            warm = layers if point else []
            fitted = {name: stored.whole(name, stored.point_before(point - 1)) for name in warm}
            for left in reversed(range(passes)):
                dense = bool(left) or "a" in stored_forms(recipe)
                fits = {
                    name: CurvatureFit(recipe.curvature, fitted.pop(name, None), dense_input=dense)
                    for name in layers
                }
                experts: dict[str, dict[str, ExpertMoments]] = {name: {} for name in layers}
                for ids in windows:
                    watchers = {name: partial(_add, fits[name], experts[name]) for name in layers}
                    with watching(model, watchers), torch.enable_grad():
                        cross_entropy_backward(head, final_hidden(model, ids), ids)
                    advance()
                fitted = {name: fits.pop(name).result() for name in layers}
            for name in layers:
                diagonals = {letter: moments.result() for letter, moments in experts[name].items()}
                stored.save(name, point, fitted.pop(name), diagonals)
    group.wait()


def _add(
    pooled: CurvatureFit, experts: dict[str, ExpertMoments], x: Tensor, delta: Tensor, *routing: Any
) -> None:
    pooled.add(x, delta)
    for letter, tokens in (("a", x), ("g", delta)) if routing else ():
        experts.setdefault(letter, ExpertMoments(dense=False)).add(tokens, *routing)


def _shrinkage(recipe: Recipe, letter: str) -> float:
    return recipe.input_shrinkage if letter == "a" else recipe.output_shrinkage


def _within_budget(
    layers: Sequence[str], stored: StoredCurvature, budget: int
) -> Iterator[list[str]]:
    """In the model's order, so that most backward passes end early."""
    together: list[str] = []
    used = 0
    for name, shape in stored.structure.shapes.items():
        if name not in layers:
            continue
        size = gathering_bytes(shape, stored.recipe)
        if together and used + size > budget:
            yield together
            together, used = [], 0
        together.append(name)
        used += size
    if together:
        yield together


@contextmanager
def watching(model: Model, watchers: Mapping[str, Watcher]) -> Iterator[None]:
    """Show each layer's watcher its inputs and the gradients of its outputs, when those come."""

    def on_layer(watch: Watcher, _: nn.Module, args: tuple[Tensor, ...], output: Tensor) -> Tensor:
        x, routing = args[0].detach().flatten(0, -2), args[1:]
        output.requires_grad_().register_hook(
            lambda delta: watch(x, delta.flatten(0, -2), *routing)
        )
        return output.clone()  # the model may change it in place

    with ExitStack() as hooks:
        for name, watch in watchers.items():
            layer = model.get_submodule(name)
            hooks.enter_context(layer.register_forward_hook(partial(on_layer, watch)))
        yield
