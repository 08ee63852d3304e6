"""The first step: cut the windows, and have the teacher write those that are its own."""

from collections.abc import Sequence
from functools import cache, partial

import torch
from torch import Tensor

from ..data.calibration import warn_if_thin
from ..data.sampling import Batch
from ..models.teacher import Model
from ..runs.folder import HELD_OUT, WINDOWS
from ..runs.tensor_files import Tensors
from ..runs.text import save_corpora
from .work import Work

_BATCHES = "text/sampled"


def cut_windows(work: Work) -> None:
    folder, group, text, teacher = work.folder, work.group, work.job.text, work.job.teacher

    @cache
    def writer() -> Model:
        work.unload()
        return work.placed_teacher(work.job.plan.sampling)

    def write(count: int, generator: torch.Generator, *, held_out: bool = False) -> Tensor:
        sampler = text.sampler(writer(), teacher.tokenizer, held_out=held_out)
        run = partial(_shared_and_saved, work, "held-out" if held_out else "samples")
        return sampler.windows(count, generator, work.progress, run)

    group.on_rank_zero(partial(save_corpora, folder, text.corpora))
    if not group.on_rank_zero(partial(folder.has, WINDOWS)):
        group.on_rank_zero(partial(folder.save, WINDOWS, {"ids": text.samples(write)}))
    samples = folder.load(WINDOWS)["ids"]
    if not group.on_rank_zero(partial(folder.has, HELD_OUT)):
        ids = text.held_out(samples, partial(write, held_out=True), work.progress)
        group.on_rank_zero(partial(folder.save, HELD_OUT, {"ids": ids}))
    group.on_rank_zero(partial(folder.discard, _BATCHES))
    if writer.cache_info().currsize:
        writer.cache_clear()
        work.unload()
    widest = max(shape.columns for shape in teacher.structure.shapes.values())
    warn_if_thin(samples, widest, work.progress)


def _shared_and_saved(work: Work, kind: str, batches: Sequence[Batch]) -> list[Tensors]:
    folder, names = work.folder, [f"{_BATCHES}/{kind}-{index}" for index in range(len(batches))]
    for name, batch in work.group.share([*zip(names, batches, strict=True)]):
        if not folder.has(name):
            folder.save(name, batch())
    work.group.wait()
    written = [{k: t.clone() for k, t in folder.load(name).items()} for name in names]
    work.group.wait()  # before the files are deleted
    return written
