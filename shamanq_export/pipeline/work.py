"""What the steps of one run share while it holds its folder."""

import gc
from functools import cached_property

import torch

from ..fitting.fit import Fit
from ..method.head import Head
from ..models.placement import place
from ..models.replay import Block, capture_blocks, find_head
from ..models.streamed import load_streamed
from ..models.teacher import Model
from ..plan.choices import FitChoice
from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.folder import WINDOWS, RunFolder
from ..runs.students import StoredStudent
from .job import Job


class Work:
    """Made before the folder is locked, so that a model which cannot be replayed leaves none."""

    def __init__(
        self, job: Job, folder: RunFolder, group: ProcessGroup, progress: Progress
    ) -> None:
        self.job, self.folder, self.group, self.progress = job, folder, group, progress
        self.assets = job.teacher.assets
        self.device = torch.device(job.plan.machine.device)
        self.groups = [layers for block in self._replay[1] for layers in block.groups]
        self.student = StoredStudent(folder, len(job.teacher.structure.blocks))  # as it is fitted

    def placed_teacher(self, choice: FitChoice) -> Model:
        model, structure = load_streamed(self.job.teacher.origin), self.job.teacher.structure
        place(
            model,
            structure.blocks,
            self.device,
            self.job.plan.machine.dtype,
            offloaded=choice.offload,
            recompute=choice.recompute,
            host_tables=[*structure.tables, *structure.tied] * choice.host_tables,
        )
        return model

    @cached_property
    def _replay(self) -> tuple[Model, list[Block], Head]:
        model = self.placed_teacher(self.job.plan.fit)
        ids = torch.arange(self.job.recipe.seq_len) % model.config.vocab_size
        return model, capture_blocks(model, self.job.teacher.structure, ids), find_head(model)

    @cached_property
    def fit(self) -> Fit:
        model, blocks, head = self._replay
        return Fit(
            model=model,
            blocks=blocks,
            head=head,
            samples=self.folder.load(WINDOWS)["ids"],
            assets=self.assets,
            structure=self.job.teacher.structure,
            recipe=self.job.recipe,
            budget=self.job.plan.fit.statistics_budget,
            folder=self.folder,
            group=self.group,
            progress=self.progress,
        )

    def unload(self) -> None:
        """Free the placed teacher. The next use of `fit` places it afresh."""
        for name in ("fit", "_replay"):
            vars(self).pop(name, None)
        gc.collect()  # placed blocks refer to themselves
