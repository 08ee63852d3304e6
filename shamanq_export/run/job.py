"""A job: all that a run is to do, once its request is resolved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..allocate.layers import Layers
from ..config.settings import Recipe
from ..data.calibration import Calibration
from ..model.teacher import Teacher
from ..plan.machine import Machine
from ..plan.planner import Plan
from .folder import RunFolder


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    teacher: Teacher
    recipe: Recipe
    layers: Layers  # as planned; the run may measure them and move their bits
    plan: Plan
    planner: Callable[[Machine], Plan]  # makes the plan for another machine
    calibration: Calibration | None  # None in a dry run that reads no text
    sources: Sequence[str]
    encoding: str | None
    fit: Mapping[str, Any]  # Record.fit, without the hashes of the model and the text
    training: Mapping[str, Any]  # Record.training
    kept: dict[str, list[Any]] = field(default_factory=dict)  # Record.kept
    open_settings: frozenset[str] = frozenset()  # those that the user did not give
    source_run: RunFolder | None = None  # an earlier run, whose files are reused where they fit
    earlier_tokens: int = 0  # that the student was trained on before this run

    @property
    def text(self) -> Calibration:
        """The calibration text of a job that is not a dry run."""
        assert self.calibration is not None
        return self.calibration
