"""The paper's phases 1 and 2. Each finished step is saved, and skipped when a run goes on."""

from functools import partial

import torch
from torch import Tensor, nn

from ..method.head import Head
from ..models.placement import device_of, held
from ..models.replay import Block, embed
from ..models.student import ends_state, load_block, swap_tables, with_latents_as
from ..models.teacher import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.activations import Activations
from ..runs.folder import WORK
from ..runs.students import StoredStudent
from ..runs.tables import student_tables
from ..stages import BLOCKS, CURVATURE, RANKS
from .allocation import measured_layers, planned_layers
from .reconstruction import BlockReconstruction
from .sensitivity import layers_by_kl
from .statistics import StoredCurvature, gather_curvature, refresh_points
from .stream import Stream


def fit_student(
    model: Model,
    blocks: list[Block],
    head: Head,
    samples: Tensor,
    curvature: StoredCurvature,
    budget: int,
    group: ProcessGroup,
    progress: Progress,
) -> None:
    """Write the fitted student into the run folder. `model` is the teacher, and is used up."""
    folder, structure, recipe = curvature.folder, curvature.structure, curvature.recipe
    student = StoredStudent(folder, len(blocks))
    gather = partial(gather_curvature, model, head, samples, curvature, budget, group, progress)
    with progress.stage(CURVATURE):
        gather()
    layers = planned_layers(structure, recipe)
    if recipe.measures_ranks:
        with progress.stage(RANKS):
            if recipe.ranks == "kl":
                layers = layers_by_kl(model, head, samples, curvature, group, progress)
            else:
                layers = measured_layers(model, curvature, group, progress)
    group.led(partial(folder.save, student.ends, ends_state(model, structure)))

    missing = group.led(lambda: [b.index for b in blocks if not folder.has(student.block(b.index))])
    if not missing:
        return
    windows = samples[: recipe.block_samples or None]
    targets, inputs = (
        Stream(Activations(folder.path / WORK / name, len(windows), device_of(model)), windows)
        for name in ("teacher", "student")
    )
    advance_by = partial(_advance, group=group, progress=progress)
    refreshes = refresh_points(len(blocks), recipe.refreshes)

    def take_through(block: Block) -> None:
        if block.index in refreshes:
            gather(block.index)
        with held(block.module):
            advance_by(block, targets)
            if block.index in missing:
                state = BlockReconstruction(
                    model, block, layers, curvature, inputs, targets.states, group, progress
                ).run()
                state = with_latents_as(state, torch.bfloat16)
                group.led(partial(student.save_block, block.index, state))
            state, relative = student.load_block(block.index), recipe.rates == "relative"
            load_block(model, block.name, state, inputs.states.device, relative=relative)
            if block.index < missing[-1]:
                advance_by(block, inputs)
            if block.index >= max(refreshes, default=0):  # no later pass runs through it
                for name in structure.layers_of(block.index):
                    model.set_submodule(name, nn.Identity())

    with progress.stage(BLOCKS):
        for stream in (targets, inputs):
            if stream is inputs:
                swap_tables(model, student_tables(structure, recipe.table_bits, folder))
            for window in group.share(range(len(windows))):
                stream.begin(window, embed(model, blocks[0], windows[window]))
        # Finished blocks pass quickly, so they must not count towards the time left for the rest.
        for block in progress.track(blocks[: missing[0]], "Replaying finished blocks"):
            take_through(block)
        with progress.task("Blocks", missing[-1] + 1, missing[0]) as advance:
            for block in blocks[missing[0] : missing[-1] + 1]:
                take_through(block)
                advance()


def _advance(block: Block, stream: Stream, group: ProcessGroup, progress: Progress) -> None:
    """Each process computes its share of the windows; afterwards any can read any."""
    group.wait()
    title = f"Advancing the {stream.states.folder.name}"
    for window in progress.track(group.share(range(len(stream.ids))), title):
        stream.advance(block, window)
    group.wait()
