"""The paper's fresh statistic: A as a layer's input is now, behind the quantized layers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from torch import Tensor

from ..linalg import shrink
from ..model.hooks import arguments_of, input_of
from ..seeds import generator_for
from .correction import Correction, TargetChange
from .curvature import ExpertMoments, InputMoments
from .metric import Side, prepare_side
from .reconstruction import BlockProblem


@dataclass(frozen=True, slots=True, kw_only=True)
class LayerInput:
    """What the fit knows about the input of a group of layers."""

    sides: Sequence[Side]  # of A: one, or one for each expert
    center: Tensor | None = None  # the mean input, if the layers' biases can carry it
    changes: Mapping[str, TargetChange] = field(default_factory=dict)  # under a corrected target

    def target_for(
        self, name: str, weight: Tensor, bias: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the weight that a layer's factors are fitted to, and the bias for them."""
        change = self.changes.get(name)
        if self.center is not None:
            assert bias is not None
            bias = bias + weight @ self.center
            if change:
                bias = bias + change.mean_output
        if change:
            weight = weight + change.weight
        return weight, bias


def measure_fresh_input(problem: BlockProblem, names: Sequence[str]) -> LayerInput:
    """Measure the input that these layers share, on the student's residual stream."""
    workspace = problem.workspace
    recipe = workspace.recipe
    runner = workspace.load_runner()
    layers = {name: workspace.structure.layers[name] for name in names}
    first = layers[names[0]]
    module = runner.model.get_submodule(names[0])
    is_dense = recipe.statistics.curvature != "diagonal"
    samples = min(len(problem.inputs.sequences), recipe.sample_count(recipe.solver.fresh_samples))
    run_block = partial(problem.inputs.output_of, problem.block)
    generator = generator_for(recipe.text.seed, "input", names[0])

    def side_of(moment: Tensor) -> Side:
        shrunk = shrink(moment, recipe.solver.input_shrinkage)
        return prepare_side(shrunk, recipe.solver.eigenvalues, generator)

    if first.experts:
        expert_moments = ExpertMoments(dense=is_dense)
        for index in range(samples):
            tokens, counts = arguments_of(module, partial(run_block, index))
            expert_moments.add(tokens, counts)
        return LayerInput(sides=[side_of(moment) for moment in expert_moments.result()])

    moments = InputMoments(first.shape.columns, runner.device, dense=is_dense)
    corrections = {}
    if problem.teacher_outputs:
        corrections = {
            name: Correction(layer.shape.rows, layer.shape.columns, runner.device)
            for name, layer in layers.items()
        }
    for index in range(samples):
        if problem.teacher_outputs:
            x, residuals = problem.teacher_outputs.residuals(names, problem.inputs, index)
            for name, correction in corrections.items():
                correction.add(x, residuals[name])
        else:
            x = input_of(module, partial(run_block, index))
        moments.add(x)
    centered = recipe.solver.center_inputs and all(layer.bias for layer in layers.values())
    return LayerInput(
        sides=[side_of(moments.second_moment(centered=centered))],
        center=moments.mean() if centered else None,
        changes={
            name: correction.solve(moments, centered=centered)
            for name, correction in corrections.items()
        },
    )
