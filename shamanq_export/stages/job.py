"""What every stage of a run works with."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..method.head import Head
from ..models.replay import Block
from ..models.structure import Structure
from ..models.teacher import Model
from ..progress import Progress
from ..recipe import Recipe
from ..run_folder import RunFolder, Tensors
from ..seeds import generator_for
from ..team import Team


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    recipe: Recipe
    model: Model  # the teacher at first; block by block it becomes the student
    structure: Structure
    blocks: list[Block]
    head: Head
    windows: Tensor  # [samples, tokens]
    folder: RunFolder
    team: Team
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

    def has(self, *pieces: str) -> bool:
        """As the leader sees it, so that all ranks take the same branch."""
        return self.team.led(lambda: all(map(self.folder.has, pieces)))

    def save(self, piece: str, tensors: Tensors) -> None:
        """For what all ranks hold alike."""
        self.team.led(lambda: self.folder.save(piece, tensors))

    def cached(self, piece: str, compute: Callable[[], Tensors]) -> Tensors:
        """All ranks compute together."""
        if not self.has(piece):
            self.save(piece, compute())
        return self.folder.load(piece)

    def rounds(self, windows: int) -> Iterator[tuple[int, bool]]:
        """This rank's window in each round, and whether it counts.

        A rank with none left repeats the last, since the others wait for it inside the pass.
        """
        for first in range(0, windows, self.team.size):
            index = first + self.team.rank
            yield min(index, windows - 1), index < windows
