"""The corrected target: the weight that gives the teacher's output from the student's input.

Fitting a layer to that weight lets it make up for the errors of the layers before it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ..allocate.layers import Layers
from ..linalg import TINY
from ..model.activations import Activations
from ..model.blocks import BlockRunner, ResidualStream
from ..model.hooks import input_of, recording_outputs
from ..model.roles import role_of
from ..model.tracing import Block
from ..run.folder import WORK
from ..run.workspace import Workspace
from .curvature import InputMoments, NormClipper

_RIDGE = 0.1  # relative to the diagonal of the input's second moment
_WRITER_TOLERANCE = 0.02


class TargetChange(NamedTuple):
    weight: Tensor  # to add to the layer's weight
    mean_output: Tensor  # to add to its output at the mean input


class Correction:
    """A ridge regression of a layer's residuals on its inputs."""

    def __init__(self, rows: int, columns: int, device: torch.device) -> None:
        self._clip_input = NormClipper()
        self._clip_residual = NormClipper()
        self._cross = torch.zeros(rows, columns, device=device)
        self._sum = torch.zeros(rows, device=device)
        self._tokens = 0

    def add(self, x: Tensor, residual: Tensor) -> None:
        """Add inputs [tokens, n], and the wanted outputs less the dense layer's, [tokens, m]."""
        factors = self._clip_input.factors(x)
        residual = self._clip_residual(residual * factors)
        self._cross.addmm_(residual.T, x * factors)
        self._sum += residual.sum(0)
        self._tokens += len(x)

    def solve(self, inputs: InputMoments, *, centered: bool) -> TargetChange:
        cross = self._cross / self._tokens
        mean = self._sum / self._tokens
        if centered:
            cross -= mean.outer(inputs.mean())
        system = inputs.second_moment(centered=centered)
        diagonal = system.diagonal()
        diagonal.mul_(1 + _RIDGE).add_((1e-4 * diagonal.mean()).clamp_min(TINY))
        weight = torch.cholesky_solve(cross.T, torch.linalg.cholesky_ex(system).L).T
        return TargetChange(weight, mean)


@dataclass(frozen=True, slots=True, kw_only=True)
class TeacherOutputs:
    """The output of each of a block's layers in the teacher, on disk.

    For a *writer*, a layer whose output is added to the residual stream, the residual stream after
    it is kept instead. Such a layer then also makes up for the residual stream's error so far.
    """

    runner: BlockRunner
    block: Block
    writers: Sequence[str]  # in the order of the forward pass
    folder: Path

    def of(self, layer: str) -> Activations:
        return Activations(self.folder / layer.removeprefix(self.block.name), self.runner.device)

    def residuals(
        self, names: Sequence[str], student: ResidualStream, index: int
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the student's input to these dense layers, and what each one's output lacks."""
        model = self.runner.model
        run_block = partial(student.output_of, self.block, index)
        with recording_outputs(model, self.writers) as written_so_far:
            x = input_of(model.get_submodule(names[0]), run_block).float()
        stream = sum(written_so_far.values(), student.states[index])
        residuals = {}
        for name in names:
            residuals[name] = self.of(name)[index] - model.get_submodule(name)(x)
            if name in self.writers:
                residuals[name] = residuals[name] - stream
        return x, residuals


def record_teacher_outputs(
    workspace: Workspace, block: Block, layers: Layers, teacher: ResidualStream
) -> TeacherOutputs | None:
    """Record what the corrected targets need, if the recipe has them.

    `teacher` must stand before the block. Filtered layers and experts take no corrected target.
    """
    recipe = workspace.recipe
    is_dense = recipe.statistics.curvature != "diagonal"
    if not (recipe.solver.corrected_target and recipe.solver.fresh_input and is_dense):
        return None
    runner = workspace.load_runner()
    names = [
        name
        for name in workspace.structure.layers_of(block.index)
        if not (layers[name].filter or layers[name].experts)
    ]
    recorded = TeacherOutputs(
        runner=runner,
        block=block,
        writers=_find_writers(runner, block, teacher),
        folder=workspace.folder.path / WORK / "teacher" / "outputs",
    )
    samples = min(len(teacher.sequences), recipe.sample_count(recipe.solver.fresh_samples))
    for index in workspace.group.share(range(samples)):
        with recording_outputs(runner.model, list({*names, *recorded.writers})) as outputs:
            teacher.output_of(block, index)
        stream = teacher.states[index]
        for name in recorded.writers:
            stream = stream + outputs[name]
            outputs[name] = stream
        for name in names:
            recorded.of(name)[index] = outputs[name]
    workspace.group.wait()
    return recorded


def _find_writers(runner: BlockRunner, block: Block, teacher: ResidualStream) -> list[str]:
    """Return the block's writers. It has none if a norm, a gate or a multiplier follows them."""
    names = [name for group in block.groups for name in group if role_of(name).writes_residual]
    with recording_outputs(runner.model, names) as outputs:
        added = teacher.output_of(block, 0) - teacher.states[0]
    if any(output.shape != added.shape for output in outputs.values()):
        return []
    unexplained = added - sum(outputs.values())
    return names if unexplained.norm() < _WRITER_TOLERANCE * added.norm() else []
