"""Gather each layer's curvature through the model as it stands, and store what the recipe reads."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from shamanq_formats.sizes import ceil_div

from ..config.settings import Recipe
from ..linalg import diagonal_of, shrink
from ..model.head import cross_entropy_backward
from ..model.hooks import watching_gradients
from ..model.shape import Shape
from ..model.tracing import final_hidden
from ..run.folder import FIRST_CURVATURE, WORK
from ..run.tensor_files import Tensors
from ..run.workspace import Workspace
from ..seeds import generator_for
from .curvature import Curvature, CurvatureFit, ExpertMoments
from .metric import Side, Spectrum, diagonal_map, prepare_side

Letter = Literal["a", "g"]  # which of the two Kronecker factors


class Eigenpairs(NamedTuple):
    """A factor that is stored only as its leading eigenpairs, after it was shrunk."""

    shrinkage: float
    count_kept: int


def stored_forms(recipe: Recipe) -> dict[Letter, Eigenpairs | None]:
    """Say which factors a recipe stores, and how. None stands for the whole matrix."""
    solver = recipe.solver
    reads_a = not solver.fresh_input or solver.refreshes or recipe.budget.ranks == "measured"
    letters: list[Letter] = ["a", "g"] if reads_a else ["g"]
    if solver.refreshes or not solver.eigenvalues or recipe.statistics.curvature == "diagonal":
        return dict.fromkeys(letters)
    return {
        letter: Eigenpairs(_shrinkage(recipe, letter), solver.eigenvalues) for letter in letters
    }


def gathering_bytes(shape: Shape, recipe: Recipe) -> int:
    """Return the memory that one layer's curvature takes while it is gathered."""
    if recipe.statistics.curvature == "diagonal":
        return 4 * (shape.rows + shape.columns)
    has_inverses = recipe.statistics.curvature_passes > 1 or recipe.solver.refreshes
    matrices = (2 if has_inverses else 1) * (shape.rows**2 + shape.columns**2)
    inputs = recipe.text.seq_len * shape.columns  # kept until their gradients come
    return 4 * (matrices + inputs)


def refresh_points(blocks: int, refreshes: int) -> range:
    """Return the blocks before which the curvature is measured again. They are evenly spaced."""
    period = ceil_div(blocks, refreshes + 1)
    return range(period, blocks, period)


def curvature_file(layer: str, before_block: int) -> str:
    """Return the file of one measurement. The one before block 0 is the teacher's, and is kept."""
    if before_block == 0:
        return f"{FIRST_CURVATURE}/{layer}"
    return f"{WORK}/curvature-{before_block}/{layer}"


class StoredCurvature:
    """The curvature of every layer in the run folder, from each time that it was measured."""

    def __init__(self, workspace: Workspace) -> None:
        self._folder = workspace.folder
        self._structure = workspace.structure
        self._recipe = workspace.recipe
        self._device = workspace.device

    def side(self, layer: str, letter: Letter, *, of_teacher: bool = False) -> Side:
        """Return the shrunken A or G, as last measured or else as in the teacher."""
        saved = self._load(layer, 0 if of_teacher else self._last_measured(layer), letter)
        if letter in saved:
            return self._prepare(layer, letter, saved[letter])
        spectrum = Spectrum(
            vectors=saved[f"{letter}_vectors"],
            values=saved[f"{letter}_values"],
            rest=float(saved[f"{letter}_rest"]),
        )
        return Side(saved[f"{letter}_scale"], spectrum)

    def sides(self, layer: str, letter: Letter, *, of_teacher: bool = False) -> list[Side]:
        """Return one side, or one for each expert.

        Experts share the correlations of all their tokens together, and have their own diagonals.
        """
        pooled = self.side(layer, letter, of_teacher=of_teacher)
        if not self._structure.layers[layer].experts:
            return [pooled]
        key = f"experts_{letter}"
        diagonals = self._load(layer, 0 if of_teacher else self._last_measured(layer), key)[key]
        gamma = _shrinkage(self._recipe, letter)
        return [
            Side(diagonal_map(shrink(diagonal, gamma)), pooled.spectrum) for diagonal in diagonals
        ]

    def output_diagonal(self, layer: str) -> Tensor:
        """Return the diagonal of the shrunken G."""
        saved = self._load(layer, self._last_measured(layer), "g")
        if "g" not in saved:
            return saved["g_scale"].square()
        return shrink(diagonal_of(saved["g"]), self._recipe.solver.output_shrinkage)

    def whole(self, layer: str, before_block: int) -> Curvature:
        saved = self._load(layer, before_block, "")
        return Curvature(saved["a"], saved["g"])

    def last_refresh(self, block: int) -> int:
        """Return the latest block, up to this one, before which the curvature is measured."""
        points = refresh_points(len(self._structure.blocks), self._recipe.solver.refreshes)
        return max((point for point in points if point <= block), default=0)

    def missing(self, before_block: int) -> list[str]:
        """Return the layers from this block on that lack the measurement before it."""
        return [
            name
            for name, layer in self._structure.layers.items()
            if layer.block >= before_block
            and not self._folder.has(curvature_file(name, before_block))
        ]

    def save(
        self, layer: str, before_block: int, curvature: Curvature, expert_diagonals: Tensors
    ) -> None:
        tensors = {f"experts_{letter}": stack for letter, stack in expert_diagonals.items()}
        for letter, form in stored_forms(self._recipe).items():
            statistic = getattr(curvature, letter)
            if form is None:
                tensors[letter] = statistic
            else:
                side = self._prepare(layer, letter, statistic)
                tensors[f"{letter}_scale"] = side.scale
                tensors[f"{letter}_vectors"] = side.spectrum.vectors
                tensors[f"{letter}_values"] = side.spectrum.values
                tensors[f"{letter}_rest"] = torch.tensor(side.spectrum.rest)
        self._folder.save(curvature_file(layer, before_block), tensors)

    def _prepare(self, layer: str, letter: Letter, statistic: Tensor) -> Side:
        shrunk = shrink(statistic, _shrinkage(self._recipe, letter))
        generator = generator_for(self._recipe.text.seed, letter, layer)
        return prepare_side(shrunk, self._recipe.solver.eigenvalues, generator)

    def _last_measured(self, layer: str) -> int:
        return self.last_refresh(self._structure.layers[layer].block)

    def _load(self, layer: str, before_block: int, prefix: str) -> Tensors:
        saved = self._folder.load(curvature_file(layer, before_block))
        return {key: saved[key].to(self._device) for key in saved if key.startswith(prefix)}


class _LayerSums:
    """One pass's sums for a layer: of all its tokens, and for experts also of each one's own."""

    def __init__(self, pooled: CurvatureFit) -> None:
        self.pooled = pooled
        self.by_expert: dict[str, ExpertMoments] = {}

    def add(self, x: Tensor, delta: Tensor, counts: Sequence[int] | None = None) -> None:
        self.pooled.add(x, delta)
        if counts is not None:
            self.by_expert.setdefault("a", ExpertMoments(dense=False)).add(x, counts)
            self.by_expert.setdefault("g", ExpertMoments(dense=False)).add(delta, counts)


def gather_curvature(workspace: Workspace, stored: StoredCurvature, *, before_block: int) -> None:
    """Measure the layers from `before_block` on. A refresh is one pass from the last measurement.

    Processes share the layers, and not the samples. The sums cost far more than the passes through
    the model, and this way no matrix has to travel.
    """
    recipe = workspace.recipe
    runner = workspace.load_runner()
    shapes = workspace.structure.shapes
    missing = workspace.group.on_rank_zero(partial(stored.missing, before_block))
    missing.sort(key=lambda name: shapes[name].weights, reverse=True)  # for even shares
    layer_sets = list(_sets_within_budget(workspace, workspace.group.share(missing)))
    samples = workspace.load_samples()[: recipe.statistics.curvature_samples or None]
    samples = samples.to(runner.device)
    is_refresh = before_block > 0
    passes = 1 if is_refresh else recipe.statistics.curvature_passes

    with workspace.progress.task("Curvature", len(layer_sets) * passes * len(samples)) as advance:
        for names in layer_sets:
            estimates: dict[str, Curvature] = {}
            expert_sums: dict[str, dict[str, ExpertMoments]] = {}
            if is_refresh:
                previous = stored.last_refresh(before_block - 1)
                estimates = {name: stored.whole(name, previous) for name in names}
            for number in range(1, passes + 1):
                needs_dense_a = number < passes or "a" in stored_forms(recipe)
                fit = partial(CurvatureFit, recipe.statistics.curvature, dense_input=needs_dense_a)
                # Popping frees each matrix as soon as the next is made from it.
                sums = {name: _LayerSums(fit(estimates.pop(name, None))) for name in names}
                for ids in samples:
                    watchers = {name: sums[name].add for name in names}
                    with watching_gradients(runner.model, watchers), torch.enable_grad():
                        cross_entropy_backward(runner.head, final_hidden(runner.model, ids), ids)
                    watchers.clear()
                    advance()
                expert_sums = {name: sums[name].by_expert for name in names}
                estimates = {name: sums.pop(name).pooled.result() for name in names}
            for name in names:
                diagonals = {letter: part.result() for letter, part in expert_sums[name].items()}
                stored.save(name, before_block, estimates.pop(name), diagonals)
    workspace.group.wait()


def _shrinkage(recipe: Recipe, letter: Letter) -> float:
    return recipe.solver.input_shrinkage if letter == "a" else recipe.solver.output_shrinkage


def _sets_within_budget(workspace: Workspace, names: Sequence[str]) -> Iterator[list[str]]:
    """Yield as many layers at a time as the plan has memory for.

    They come in the model's order, so that the backward pass for a set can end early.
    """
    together: list[str] = []
    used = 0
    for name, shape in workspace.structure.shapes.items():
        if name not in names:
            continue
        size = gathering_bytes(shape, workspace.recipe)
        if together and used + size > workspace.plan.fit.statistics_budget:
            yield together
            together = []
            used = 0
        together.append(name)
        used += size
    if together:
        yield together
