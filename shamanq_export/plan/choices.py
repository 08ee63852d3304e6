"""What the planner can choose. None of it changes a run's identity."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class FitChoice:
    """How the teacher is placed while it is measured and quantized, or while it writes text."""

    recompute: bool = False  # a backward pass runs each block a second time
    offload: bool = False  # the blocks stay on disk, and are read one at a time
    embeddings_on_host: bool = False  # the embedding and head stay off the device
    statistics_budget: int = 0  # bytes of curvature that may be gathered at once


@dataclass(frozen=True, slots=True, kw_only=True)
class TrainingChoice:
    """How the student and the teacher are placed during the distillation."""

    recompute: bool = False
    offload: bool = False  # the latents and their optimizer stay on the host
    teacher_offloaded: bool = False
    steps_ahead: int = 1  # the teacher computes the targets of so many steps at once
    trains_signs: bool = True
