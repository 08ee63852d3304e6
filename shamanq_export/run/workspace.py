"""What the steps of one run work with: the teacher, the recipe, the plan and the folder."""

import gc
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..config.settings import Recipe
from ..model.blocks import BlockRunner
from ..model.origin import Model
from ..model.placement import place
from ..model.teacher import Teacher
from ..plan.choices import FitChoice
from ..processes import ProcessGroup
from ..progress import Progress
from ..trellis.encoder import Encoder, encoder_for
from .folder import HELD_OUT, SAMPLES, RunFolder, StoredStudent

if TYPE_CHECKING:
    from ..plan.planner import Plan


class Workspace:
    """Making one traces the teacher. So a model that cannot be traced leaves no folder behind."""

    def __init__(
        self,
        *,
        teacher: Teacher,
        recipe: Recipe,
        plan: "Plan",
        folder: RunFolder,
        group: ProcessGroup,
        progress: Progress,
    ) -> None:
        self.teacher = teacher
        self.structure = teacher.structure
        self.recipe = recipe
        self.plan = plan
        self.device = torch.device(plan.machine.device)
        self.folder = folder
        self.student = StoredStudent(folder, len(teacher.structure.blocks))  # as it is fitted
        self.group = group
        self.progress = progress
        self.assets = teacher.load_assets()
        self._runner: BlockRunner | None = None
        self._encoder: Encoder | None = None
        self.layer_groups = [names for block in self.load_runner().blocks for names in block.groups]

    def load_runner(self) -> BlockRunner:
        """Return the teacher, placed as the plan says. It is loaded once, until it is released."""
        if self._runner is None:
            model = self.load_placed_teacher(self.plan.fit)
            self._runner = BlockRunner(model, self.structure, self.recipe.text.seq_len)
        return self._runner

    def release_runner(self) -> None:
        """Free the placed teacher, to make room or because it was changed."""
        self._runner = None
        gc.collect()  # placed blocks refer to themselves

    def load_placed_teacher(self, choice: FitChoice) -> Model:
        """Load a new copy of the teacher."""
        model = self.teacher.load_copy(streamed=True)
        embeddings = [*self.structure.embeddings, *self.structure.tied]
        place(
            model,
            self.structure.blocks,
            self.device,
            self.plan.machine.dtype,
            offloaded=choice.offload,
            recompute=choice.recompute,
            on_host=embeddings if choice.embeddings_on_host else [],
        )
        return model

    def load_encoder(self) -> Encoder:
        if self._encoder is None:
            self._encoder = encoder_for(self.device, self.progress)
        return self._encoder

    def load_samples(self) -> Tensor:
        """Return the calibration samples, [samples, tokens]."""
        return self.folder.load(SAMPLES)["ids"]

    def load_held_out(self) -> Tensor:
        """Return the sequences that are only scored, [sequences, tokens]."""
        return self.folder.load(HELD_OUT)["ids"]
