"""The hidden states of the calibration windows at one depth, kept in the run folder."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from .job import Job


@dataclass(frozen=True, slots=True)
class Stream:
    job: Job
    name: str
    windows: int

    def __getitem__(self, window: int) -> Tensor:
        """[tokens, d]"""
        return self.job.folder.load(f"{self.name}/{window}")["hidden"].to(self.job.device)

    def fill(self, compute: Callable[[int], Tensor], title: str) -> None:
        """Each rank computes its share of the windows; afterwards any rank can read any."""
        self.job.team.wait()
        for window in self.job.progress.track(self.job.team.share(range(self.windows)), title):
            self.job.folder.save(f"{self.name}/{window}", {"hidden": compute(window)})
        self.job.team.wait()

    def advance(self, block: Callable[[Tensor], Tensor]) -> None:
        self.fill(lambda window: block(self[window]), f"Advancing the {self.name}")
