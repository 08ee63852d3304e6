"""What every stage of a run works with."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..method.head import Head
from ..models.replay import Block
from ..models.structure import Structure
from ..models.teacher import Model
from ..progress import Progress
from ..recipe import Recipe
from ..run_folder import RunFolder
from ..seeds import generator_for


@dataclass(frozen=True, slots=True)
class Job:
    recipe: Recipe
    model: Model  # the teacher at first; block by block it becomes the student
    structure: Structure
    blocks: list[Block]
    head: Head
    windows: Tensor  # [samples, tokens]
    folder: RunFolder
    progress: Progress
    statistics_budget: int  # bytes of curvature that may be gathered at once

    @property
    def device(self) -> torch.device:
        return self.head.weight.device

    @property
    def relative(self) -> bool:
        return self.recipe.rates == "relative"

    def first_windows(self, count: int) -> Tensor:
        """0 takes them all."""
        return self.windows[: count or None].to(self.device)

    def generator(self, *purpose: object) -> torch.Generator:
        return generator_for(self.recipe.seed, *purpose)
