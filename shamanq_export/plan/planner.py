"""Choose the fastest way to run that fits the machine."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

from shamanq_formats.sizes import format_size

from .. import stages
from ..recipe.settings import Recipe
from .choices import FitChoice, TrainingChoice
from .dimensions import Dimensions
from .duration import DurationModel
from .machine import Machine
from .memory import MemoryModel, Need

_WINDOWS_AHEAD = 8


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    machine: Machine
    sampling: FitChoice  # of the teacher, while it writes text
    fit: FitChoice
    training: TrainingChoice
    need: Need  # at the peak, in each process
    disk: int
    seconds: dict[str, float]  # of each stage, in order

    @property
    def placement(self) -> str:
        if self.training.offload:
            return "offload"
        if self.machine.processes > 1:
            return "sharded"
        return "recompute" if self.training.recompute else "device"

    def shortfall(self, recipe: Recipe) -> str | None:
        """What is lacking, if even this plan does not fit."""
        machine, need = self.machine, self.need
        if need.fits(machine):
            return None
        needs = f"{format_size(need.device)} of memory on {machine.kind}"
        has = format_size(machine.device_memory)
        if machine.host_memory is not None:
            needs += f" and {format_size(need.host)} on the host"
            has += f" and {format_size(machine.host_memory)}"
        way_out = "Use a larger machine"
        if recipe.reconstructs or recipe.training_windows:
            way_out += " or more GPUs, or the default recipe at 2 bits or more, without --tokens"
        return f"Each process of the run needs about {needs}, and may use {has}. {way_out}."


def make_plan(
    model: Dimensions, recipe: Recipe, machine: Machine, sampled_share: float, *, fits: bool
) -> Plan:
    """If nothing fits, the smallest plan. `fits` is false for a student that is fitted already."""
    memory = MemoryModel(model, recipe, machine, samples_teacher=bool(sampled_share))
    duration = DurationModel(model, recipe, machine, sampled_share)
    sampling = _first_that_fits([FitChoice(), *_offloaded(machine)], memory.sampling, machine)
    fit = _fit_choice(memory, duration) if fits else FitChoice(offload=True)
    training = _training_choice(memory, duration)
    needs = [memory.training(training), *([memory.fit(fit)] if fits else [])]
    needs += [memory.sampling(sampling)] * bool(sampled_share)
    seconds = {stages.TEXT: duration.text(sampling), **(duration.fit(fit) if fits else {})}
    seconds |= {stages.TRAINING: duration.training(training), stages.RESULT: duration.result()}
    return Plan(
        machine=machine,
        sampling=sampling,
        fit=fit,
        training=training,
        need=Need(max(need.device for need in needs), max(need.host for need in needs)),
        disk=memory.disk(fits=fits),
        seconds=seconds,
    )


def _offloaded(machine: Machine) -> list[FitChoice]:
    has_host = machine.host_memory is not None
    return [FitChoice(offload=True), *[FitChoice(offload=True, host_tables=True)] * has_host]


def _first_that_fits(
    choices: Sequence[FitChoice], need: Callable[[FitChoice], Need], machine: Machine
) -> FitChoice:
    return next((choice for choice in choices if need(choice).fits(machine)), choices[-1])


def _fit_choice(memory: MemoryModel, duration: DurationModel) -> FitChoice:
    """Only the curvature of factors takes many passes, which are faster with all blocks at hand."""
    if not memory.recipe.reconstructs:
        return _first_that_fits(_offloaded(memory.machine), memory.fit, memory.machine)
    choices = [FitChoice(), FitChoice(recompute=True), FitChoice(offload=True)]
    choices = [memory.with_budget(choice) for choice in choices]
    if fitting := [choice for choice in choices if memory.fit(choice).fits(memory.machine)]:
        return min(fitting, key=lambda choice: sum(duration.fit(choice).values()))
    return min(choices, key=lambda choice: memory.fit(choice).device)


def _training_choice(memory: MemoryModel, duration: DurationModel) -> TrainingChoice:
    """The latents leave the device only if they must, and the signs are given up last of all."""
    recipe = memory.recipe
    wants_signs = bool(recipe.distill_sign_rate and recipe.training_windows and memory.model.signs)
    for signs in (True, False) if wants_signs else (False,):
        choices = list(_training_choices(memory, signs))
        if fitting := [c for c in choices if memory.training(c).fits(memory.machine)]:
            return min(fitting, key=lambda c: (c.offload, duration.training(c)))
    return min(choices, key=lambda choice: memory.training(choice).device)


def _training_choices(memory: MemoryModel, signs: bool) -> Iterator[TrainingChoice]:
    """Of equally fast ones, the first wins."""
    has_host = memory.machine.host_memory is not None
    most_ahead = max(1, _WINDOWS_AHEAD // memory.recipe.distill_batch) if has_host else 1
    students = [(False, False), (True, False), *([(True, True)] if has_host else [])]
    teachers = [(False, 1), (True, most_ahead), (True, 1)]
    for (recompute, offload), (rests, ahead) in product(students, teachers):
        yield TrainingChoice(
            recompute=recompute,
            offload=offload,
            teacher_offloaded=rests,
            steps_ahead=ahead,
            trains_signs=signs,
        )
