"""The state of block reconstruction: both models' hidden states, and the block under way."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import nn

from ..allocate.layers import Layers
from ..model.blocks import ResidualStream
from ..model.student import (
    block_state,
    errors_in,
    load_block,
    replace_embeddings,
    with_bf16_latents,
)
from ..model.tracing import Block
from ..run.folder import WORK
from ..run.workspace import Workspace
from ..trellis.embedding_files import student_embeddings
from .correction import TeacherOutputs
from .statistics import StoredCurvature

_CHECKPOINT = f"{WORK}/unfinished-block"
_CHECKPOINT_POSITION = "place:"  # the entry that has the block's index, and its finished steps
_CHECKPOINT_SECONDS = 120.0


class Streams:
    """The residual streams of the teacher and of the student, on the same samples.

    Both go through one model, whose blocks turn from the teacher's into the student's one by one.
    """

    def __init__(self, workspace: Workspace) -> None:
        """Start both streams, and give the model the student's embedding and head."""
        self._workspace = workspace
        self._runner = workspace.load_runner()
        samples = workspace.load_samples()[: workspace.recipe.tuning.block_samples or None]
        self._indices = workspace.group.share(range(len(samples)))
        self.teacher = ResidualStream(
            self._runner, samples, workspace.folder.path / WORK / "teacher"
        )
        self.student = ResidualStream(
            self._runner, samples, workspace.folder.path / WORK / "student"
        )
        self.teacher.embed(self._indices)
        replace_embeddings(self._runner.model, student_embeddings(workspace))
        self.student.embed(self._indices)

    def blocks_to_visit(self, missing: Sequence[int]) -> Iterator[Block]:
        """Yield the blocks from the first to the last missing one, and show the progress."""
        blocks = self._runner.blocks
        progress = self._workspace.progress
        first, last = missing[0], missing[-1]
        # Finished blocks pass quickly, so they must not count towards the time left for the rest.
        yield from progress.track(blocks[:first], "Replaying finished blocks")
        with progress.task("Blocks", last + 1, done=first) as advance:
            for block in blocks[first : last + 1]:
                yield block
                advance()

    def advance_teacher(self, block: Block) -> None:
        self._advance(self.teacher, block, "Advancing the teacher")

    def advance_student(self, block: Block) -> None:
        self._advance(self.student, block, "Advancing the student")

    def load_student_block(self, block: Block) -> None:
        """Put the saved block into the model, so that a resumed run sees the very same one."""
        load_block(
            self._runner.model,
            block.name,
            self._workspace.student.load_block(block.index),
            self._runner.device,
            relative=self._workspace.recipe.tuning.relative_rates,
        )

    def free_layers(self, block: Block) -> None:
        for name in self._workspace.structure.layers_of(block.index):
            self._runner.model.set_submodule(name, nn.Identity())

    def _advance(self, stream: ResidualStream, block: Block, title: str) -> None:
        """Each process advances its share of the samples. Afterwards any of them can read any."""
        self._workspace.group.wait()
        stream.advance(block, self._workspace.progress.track(self._indices, title))
        self._workspace.group.wait()


@dataclass(frozen=True, slots=True, kw_only=True)
class BlockProblem:
    """One block that is to be fitted, with its inputs and its targets."""

    workspace: Workspace
    block: Block
    layers: Layers
    curvature: StoredCurvature
    inputs: ResidualStream  # the student's, before the block
    targets: ResidualStream  # the teacher's, after it, so the block also repairs earlier errors
    teacher_outputs: TeacherOutputs | None  # of each layer, for the corrected targets
    errors: dict[str, float] = field(default_factory=dict)  # of the layers that are fitted so far

    def replace_layer(self, name: str, layer: nn.Module, error: float) -> None:
        runner = self.workspace.load_runner()
        runner.model.set_submodule(name, layer.to(runner.device))
        self.errors[name] = error

    def save(self) -> None:
        """Save the block as finished."""
        state = with_bf16_latents(block_state(self.block.module, self.errors))
        save = partial(self.workspace.student.save_block, self.block.index, state)
        self.workspace.group.on_rank_zero(save)


def run_with_checkpoints(problem: BlockProblem, steps: Sequence[Callable[[], None]]) -> None:
    """Run a block's steps. A checkpoint now and then lets a resumed run skip the finished ones."""
    workspace = problem.workspace
    saved_at = time.monotonic()
    for index in range(_restore_checkpoint(problem), len(steps)):
        steps[index]()
        finished = index + 1
        is_due = time.monotonic() - saved_at >= _CHECKPOINT_SECONDS
        if workspace.group.is_rank_zero and is_due and finished < len(steps):
            state = block_state(problem.block.module, problem.errors)
            state[_CHECKPOINT_POSITION] = torch.tensor([problem.block.index, finished])
            workspace.folder.save(_CHECKPOINT, state)
            saved_at = time.monotonic()


def _restore_checkpoint(problem: BlockProblem) -> int:
    """Load this block's checkpoint, if there is one, and return how many steps it has finished."""
    workspace = problem.workspace
    if not workspace.group.on_rank_zero(partial(workspace.folder.has, _CHECKPOINT)):
        return 0
    state = workspace.folder.load(_CHECKPOINT)
    workspace.group.wait()  # before rank zero can write the next one
    block_index, finished = state.pop(_CHECKPOINT_POSITION).tolist()
    if block_index != problem.block.index:
        return 0
    runner = workspace.load_runner()
    relative = workspace.recipe.tuning.relative_rates
    load_block(runner.model, problem.block.name, state, runner.device, relative=relative)
    problem.errors.update(errors_in(state))
    return int(finished)
