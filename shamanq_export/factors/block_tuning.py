"""Tune one block by gradient descent, so that its output comes closer to the teacher's."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..distill import parameters
from ..distill.optimizer import OptimizerLoop, ParameterGroup
from ..model.structure import Linear
from ..model.student import QuantizedLinear
from ..seeds import generator_for, shuffled_epochs
from .reconstruction import BlockProblem


def tune_dense_layers(problem: BlockProblem, epoch_share: float = 1.0) -> None:
    """The paper's TuneFP: train the layers of the block that are still dense."""
    workspace = problem.workspace
    tuning = workspace.recipe.tuning
    model = workspace.load_runner().model
    layers = map(model.get_submodule, workspace.structure.layers_of(problem.block.index))
    weights = [
        parameter
        for layer in layers
        if isinstance(layer, Linear)
        for parameter in layer.parameters()
    ]
    groups = parameters.dense_groups(weights, tuning.fp_rate, relative=tuning.relative_rates)
    _tune(problem, "Tuning dense layers", groups, tuning.fp_epochs * epoch_share, tuning.fp_batch)


def tune_latents(problem: BlockProblem, name: str, epoch_share: float = 1.0) -> None:
    """The paper's TuneLatentSTE: train the quantized layers within the module `name`."""
    recipe = problem.workspace.recipe
    tuning = recipe.tuning
    module = problem.workspace.load_runner().model.get_submodule(name)
    if recipe.optimizer.tune_vectors:
        vectors = parameters.biases_and_norms(module)
    else:
        layers = [layer for layer in module.modules() if isinstance(layer, QuantizedLinear)]
        vectors = [layer.bias for layer in layers if layer.bias is not None]
    vector_rate = tuning.block_scale_rate * parameters.precision_factor(module)
    groups = [
        *parameters.quantized_groups(module, tuning.block_sign_rate, tuning.block_scale_rate),
        *parameters.dense_groups(vectors, vector_rate, relative=tuning.relative_rates),
    ]
    _tune(problem, "Tuning factors", groups, tuning.block_epochs * epoch_share, batch=1)


def block_loss(output: Tensor, target: Tensor, weights: Tensor, *, root: bool) -> Tensor:
    """Return the mean weighted squared distance between output and target, both [tokens, d].

    `root` takes each token's distance in place of its square, so a few huge tokens cannot dominate.
    """
    squared = (output - target).square() @ weights / weights.sum()
    return ((squared + 1e-20).sqrt() if root else squared).mean()


def _tune(
    problem: BlockProblem, title: str, groups: list[ParameterGroup], epochs: float, batch: int
) -> None:
    """`title` also names the random order of the samples, so results depend on it."""
    if not epochs or not any(group.rate for group in groups):
        return
    workspace = problem.workspace
    recipe = workspace.recipe
    block = problem.block
    weights = _loss_weights(problem)
    generator = generator_for(recipe.text.seed, title, block.name, len(problem.errors))
    order = shuffled_epochs(len(problem.inputs.sequences), math.ceil(epochs), generator)

    def backward(indices: Sequence[int]) -> Tensor:
        total = weights.new_zeros(())
        for index in workspace.group.share(indices):
            output = problem.inputs.output_of(block, index)
            target = problem.targets.states[index]
            loss = block_loss(output, target, weights, root=recipe.tuning.block_loss == "root")
            torch.autograd.backward(loss)
            total += loss.detach()
        return total

    loop = OptimizerLoop(groups, len(order), recipe.optimizer.momentum, workspace.group)
    starts = loop.step_starts(batch)
    with loop.tracking_gradients():
        for start in workspace.progress.track(starts, title):
            stop = start + starts.step
            loop.step(range(start, stop), partial(backward, order[start:stop]))
    if loop.skipped:
        workspace.progress.warn(
            f"{title} of {block.name}: {loop.skipped} of {len(starts)} steps were skipped, as "
            "their loss or gradient was not finite."
        )


def _loss_weights(problem: BlockProblem) -> Tensor:
    """Weigh the block's outputs by G of its last layer, which writes to the residual stream."""
    last_layer = problem.block.groups[-1][-1]
    weights = problem.curvature.output_diagonal(last_layer)
    width = problem.targets.states[0].shape[1]
    if len(weights) != width or not weights.any():
        return weights.new_ones(width)
    return weights / weights.mean()
