"""Record what the teacher's layers give in a block, which the student's are then fitted to give."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn

from ..models.replay import Block, input_of
from ..models.roles import role_of
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..runs.activations import Activations
from .stream import Stream


@dataclass(frozen=True, slots=True)
class TeacherOutputs:
    """For a layer that adds to the residual stream, the stream after it is kept instead.

    Such a layer then also makes up for the stream's error so far.
    """

    model: Model
    block: Block
    writers: Sequence[str]  # that add to the residual stream, in their order
    folder: Path
    device: torch.device

    def residuals(
        self, layers: Sequence[str], student: Stream, window: int
    ) -> tuple[Tensor, list[Tensor]]:
        """Return the student's input to dense `layers`, and what each one's output lacks."""
        modules = [self.model.get_submodule(name) for name in layers]
        with _outputs_of(self.model, self.writers) as written:
            x = input_of(modules[0], partial(student.through, self.block, window)).float()
        stream = sum(written.values(), student.states[window])
        return x, [
            self.of(name)[window] - module(x) - (stream if name in self.writers else 0)
            for name, module in zip(layers, modules, strict=True)
        ]

    def of(self, layer: str) -> Activations:
        return Activations(self.folder / layer.removeprefix(self.block.name), self.device)


def record_teacher(
    model: Model,
    block: Block,
    layers: Sequence[str],
    teacher: Stream,
    windows: int,
    group: ProcessGroup,
) -> TeacherOutputs:
    """`teacher` stands before the block. The processes share the windows."""
    states, writers = teacher.states, _writers(model, block, teacher)
    recorded = TeacherOutputs(model, block, writers, states.folder / "outputs", states.device)
    for window in group.share(range(windows)):
        with _outputs_of(model, [*{*layers, *writers}]) as outputs:
            teacher.through(block, window)
        stream = states[window]
        for name in writers:
            outputs[name] = stream = stream + outputs[name]
        for name in layers:
            recorded.of(name)[window] = outputs[name]
    group.wait()
    return recorded


def _writers(model: Model, block: Block, teacher: Stream) -> list[str]:
    """There are none where a norm, a gate or a multiplier lies between them and the stream."""
    names = [name for layers in block.groups for name in layers if role_of(name).writes]
    with _outputs_of(model, names) as outputs:
        added = teacher.through(block, 0) - teacher.states[0]
    if any(output.shape != added.shape for output in outputs.values()):
        return []
    return names if (added - sum(outputs.values())).norm() < 0.02 * added.norm() else []


@contextmanager
def _outputs_of(model: Model, layers: Sequence[str]) -> Iterator[dict[str, Tensor]]:
    outputs: dict[str, Tensor] = {}

    def keep(name: str, _module: nn.Module, _args: object, output: Tensor) -> None:
        outputs[name] = output.flatten(0, -2).to(torch.float32, copy=True)

    with ExitStack() as hooks:
        for name in layers:
            hooks.enter_context(
                model.get_submodule(name).register_forward_hook(partial(keep, name))
            )
        yield outputs
