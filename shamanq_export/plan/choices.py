"""What the planner can choose. None of it changes a run's identity."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class FitChoice:
    recompute: bool = False  # a backward pass runs each block a second time
    offload: bool = False  # the teacher's blocks stay on disk, and are read one at a time
    host_tables: bool = False  # the embedding and head stay on the host
    statistics_budget: int = 0  # bytes of curvature that may be gathered at once


@dataclass(frozen=True, slots=True, kw_only=True)
class TrainingChoice:
    recompute: bool = False
    offload: bool = False  # the latents and their optimizer stay on the host
    teacher_offloaded: bool = False  # its states are recorded ahead of the steps
    steps_ahead: int = 1
    trains_signs: bool = True
