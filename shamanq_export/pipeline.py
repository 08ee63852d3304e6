"""The method from end to end. Each finished piece is saved, and skipped when a run goes on."""

from collections.abc import Iterator
from itertools import takewhile

from shamanq_formats.manifest import Layer

from .models.placement import held
from .models.replay import Block, embed
from .stages.allocation import allocate_ranks
from .stages.distillation import distil, record_teacher
from .stages.job import Job
from .stages.reconstruction import BlockReconstruction, restore_block
from .stages.statistics import fit_curvature, refresh_curvature, refresh_points
from .stages.stream import Stream


def run_pipeline(job: Job) -> dict[str, Layer]:
    """Turn job.model into the student, and describe its layers."""
    record_teacher(job)
    fit_curvature(job)
    ranks = allocate_ranks(job)
    blocks_done = job.has(*map(_piece, job.blocks))
    errors = _restore_blocks(job) if blocks_done else _reconstruct_blocks(job, ranks)
    distil(job)
    return {n: layer.record(ranks[n], errors[n]) for n, layer in job.structure.layers.items()}


def _reconstruct_blocks(job: Job, ranks: dict[str, int]) -> dict[str, float]:
    windows = job.first_windows(job.recipe.block_samples)
    teacher, student = (Stream(job, name, len(windows)) for name in ("teacher", "student"))
    for stream in (teacher, student):
        stream.fill(
            lambda window: embed(job.model, job.blocks[0], windows[window]),
            f"Embedding for the {stream.name}",
        )
    errors: dict[str, float] = {}
    for block in _tracked_blocks(job):
        if block.index in refresh_points(job):
            refresh_curvature(job, block.index)
        with held(block.module, job.device):
            teacher.advance(block)
            reconstruction = BlockReconstruction(job, block, ranks, inputs=student, targets=teacher)
            state = job.cached(_piece(block), reconstruction.run)
            errors |= restore_block(job, block, state)
            if block is not job.blocks[-1]:
                student.advance(block)
    return errors


def _tracked_blocks(job: Job) -> Iterator[Block]:
    """Finished blocks pass quickly, so they must not count towards the time left for the rest."""
    finished = list(takewhile(lambda block: job.has(_piece(block)), job.blocks))
    yield from job.progress.track(finished, "Replaying finished blocks")
    yield from job.progress.track(job.blocks[len(finished) :], "Blocks")


def _restore_blocks(job: Job) -> dict[str, float]:
    """With no block left to fit, nothing needs the activations."""
    errors: dict[str, float] = {}
    for block in job.blocks:
        with held(block.module, job.device):
            errors |= restore_block(job, block, job.folder.load(_piece(block)))
    return errors


def _piece(block: Block) -> str:
    return f"blocks/{block.index}"
