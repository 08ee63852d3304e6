"""The method from end to end. Each finished piece is saved, and skipped when a run goes on."""

import torch
from torch import Tensor

from shamanq_formats.manifest import Layer

from .models.replay import Block, embed
from .stages.allocation import allocate_ranks
from .stages.distillation import distil, record_teacher
from .stages.job import Job
from .stages.reconstruction import BlockReconstruction, restore_block
from .stages.statistics import fit_curvature, refresh_curvature, refresh_points


def run_pipeline(job: Job) -> dict[str, Layer]:
    """Turn job.model into the student, and describe its layers."""
    record_teacher(job)
    fit_curvature(job)
    ranks = allocate_ranks(job)
    errors = _reconstruct_blocks(job, ranks)
    distil(job)
    return {n: layer.record(ranks[n], errors[n]) for n, layer in job.structure.layers.items()}


def _reconstruct_blocks(job: Job, ranks: dict[str, int]) -> dict[str, float]:
    windows = job.first_windows(job.recipe.block_samples)
    teacher = torch.stack([embed(job.model, job.blocks[0], ids).cpu() for ids in windows])
    student = teacher.clone()
    errors: dict[str, float] = {}
    for block in job.progress.track(job.blocks, "Blocks"):
        if block.index in refresh_points(job):
            refresh_curvature(job, block.index)
        _advance(teacher, block, job.device)
        reconstruction = BlockReconstruction(job, block, ranks, inputs=student, targets=teacher)
        state = job.folder.cached(f"blocks/{block.index}", reconstruction.run)
        errors |= restore_block(job, block, state)
        if block is not job.blocks[-1]:
            _advance(student, block, job.device)
    return errors


def _advance(stream: Tensor, block: Block, device: torch.device) -> None:
    """Move [windows, tokens, d] through a block, in place."""
    for hidden in stream:
        hidden.copy_(block(hidden.to(device)))
