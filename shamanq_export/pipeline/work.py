"""What the steps of one run share while it holds its folder."""

from functools import cached_property

import torch

from ..fitting.fit import Fit
from ..models.placement import place
from ..models.replay import capture_blocks, find_head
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
        model, structure, plan = job.teacher.model, job.teacher.structure, job.plan
        self.assets = job.teacher.assets
        self.device = torch.device(plan.machine.device)
        how = {"offloaded": plan.fit.offload, "recompute": plan.fit.recompute}
        place(model, structure.blocks, self.device, plan.machine.dtype, **how)
        ids = torch.arange(job.recipe.seq_len) % model.config.vocab_size
        self._blocks, self._head = capture_blocks(model, structure, ids), find_head(model)
        self.groups = [layers for block in self._blocks for layers in block.groups]
        self.student = StoredStudent(folder, len(structure.blocks))  # as it is fitted

    @cached_property
    def fit(self) -> Fit:
        teacher = self.job.teacher
        return Fit(
            model=teacher.model,
            blocks=self._blocks,
            head=self._head,
            samples=self.group.led(lambda: self.folder.load(WINDOWS)["ids"]),
            assets=self.assets,
            structure=teacher.structure,
            recipe=self.job.recipe,
            budget=self.job.plan.fit.statistics_budget,
            folder=self.folder,
            group=self.group,
            progress=self.progress,
        )

    def unload(self) -> None:
        """Free the model, which the fit and the training each use up."""
        for name in ("fit", "_blocks", "_head"):
            vars(self).pop(name, None)
        self.job.teacher.unload()
