"""Choose the fastest way to run that fits the machine."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from shamanq_formats.sizes import format_size

from .. import step_names
from ..config.settings import Recipe
from .choices import FitChoice, TrainingChoice
from .dimensions import Dimensions
from .duration import DurationModel
from .machine import Machine
from .memory import MemoryModel, Need

_SEQUENCES_AHEAD = 8  # that an offloaded teacher computes in one go


@dataclass(frozen=True, slots=True, kw_only=True)
class Costs:
    """A run's model, recipe and machine, with the formulas for its memory and its time."""

    model: Dimensions
    recipe: Recipe
    machine: Machine
    memory: MemoryModel
    duration: DurationModel


@dataclass(frozen=True, slots=True, kw_only=True)
class FitEstimate:
    """What a method takes to measure a model and quantize its blocks."""

    choice: FitChoice
    need: Need
    seconds: dict[str, float]  # of each of its steps, in order
    lasting_disk: int  # the statistics, which the run folder keeps
    working_disk: int  # at the most, and freed afterwards


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    machine: Machine
    writing: FitChoice  # while the teacher writes text
    fit: FitChoice
    training: TrainingChoice
    need: Need  # at the peak, in each process
    disk: int
    seconds: dict[str, float]  # of each step, in order

    @property
    def total_seconds(self) -> float:
        return sum(self.seconds.values())

    @property
    def fits_in_memory(self) -> bool:
        return self.need.fits(self.machine)

    @property
    def placement(self) -> str:
        """Where the student lies during the training, in the word that users see."""
        if self.training.offload:
            return "offload"
        if self.machine.processes > 1:
            return "sharded"
        return "recompute" if self.training.recompute else "device"

    def describe_memory(self) -> str:
        """Set the memory that the run needs against what the machine has."""
        needs = f"{format_size(self.need.device)} of memory on {self.machine.kind}"
        has = format_size(self.machine.device_memory)
        if self.machine.host_memory is not None:
            needs += f" and {format_size(self.need.host)} on the host"
            has += f" and {format_size(self.machine.host_memory)}"
        return f"Each process of the run needs about {needs}, and may use {has}."


# A student that is fitted already needs the teacher only for a few passes.
_NO_FIT = FitEstimate(
    choice=FitChoice(offload=True), need=Need(0, 0), seconds={}, lasting_disk=0, working_disk=0
)


def make_plan(
    model: Dimensions,
    recipe: Recipe,
    machine: Machine,
    *,
    synthetic_share: float,
    estimate: Callable[[Costs], FitEstimate] | None = None,
) -> Plan:
    """Return the fastest plan that fits, or the smallest if none does.

    `estimate` is the method's. Without it, the plan is for a student that is fitted already.
    """
    memory = MemoryModel(model, recipe, machine, writes_text=bool(synthetic_share))
    duration = DurationModel(model, recipe, machine, synthetic_share)
    costs = Costs(model=model, recipe=recipe, machine=machine, memory=memory, duration=duration)
    writing = first_that_fits(
        [FitChoice(), *offloaded_choices(machine)], memory.writing_text, machine
    )
    fit = estimate(costs) if estimate else _NO_FIT
    training = _choose_training(costs)

    needs = [fit.need, memory.training(training)]
    if synthetic_share:
        needs.append(memory.writing_text(writing))
    seconds = {step_names.TEXT: duration.text(writing), **fit.seconds}
    if recipe.training_sequences:
        seconds[step_names.TRAINING] = duration.training(training)
    else:
        seconds[step_names.SCORING] = duration.scoring()
    seconds[step_names.RESULT] = duration.result()
    return Plan(
        machine=machine,
        writing=writing,
        fit=fit.choice,
        training=training,
        need=Need(max(need.device for need in needs), max(need.host for need in needs)),
        disk=memory.disk(lasting=fit.lasting_disk, working=fit.working_disk),
        seconds=seconds,
    )


def offloaded_choices(machine: Machine) -> list[FitChoice]:
    """Return the placements that leave the teacher on disk, the faster one first."""
    choices = [FitChoice(offload=True)]
    if machine.host_memory is not None:
        choices.append(FitChoice(offload=True, embeddings_on_host=True))
    return choices


def first_that_fits(
    choices: Sequence[FitChoice], need_of: Callable[[FitChoice], Need], machine: Machine
) -> FitChoice:
    """Return the first choice that fits the machine, or else the last."""
    return next((choice for choice in choices if need_of(choice).fits(machine)), choices[-1])


def _choose_training(costs: Costs) -> TrainingChoice:
    """The latents leave the device only if they must. Training the signs is given up last."""
    recipe = costs.recipe
    has_latents = bool(recipe.training_sequences and costs.model.signs)
    wants_signs = has_latents and bool(recipe.training.distill_sign_rate)
    for trains_signs in (True, False) if wants_signs else (False,):
        choices = list(_training_choices(costs, trains_signs))
        fitting = [
            choice for choice in choices if costs.memory.training(choice).fits(costs.machine)
        ]
        if fitting:
            return min(
                fitting, key=lambda choice: (choice.offload, costs.duration.training(choice))
            )
    return min(choices, key=lambda choice: costs.memory.training(choice).device)


def _training_choices(costs: Costs, trains_signs: bool) -> Iterator[TrainingChoice]:
    """Yield every placement. Of those that are equally fast, the first is taken."""
    students = [{}, {"recompute": True}]
    most_ahead = 1
    if costs.machine.host_memory is not None:
        students.append({"recompute": True, "offload": True})
        most_ahead = max(1, _SEQUENCES_AHEAD // costs.recipe.training.distill_batch)
    for student in students:
        for teacher_offloaded, steps_ahead in (False, 1), (True, most_ahead), (True, 1):
            yield TrainingChoice(
                **student,
                teacher_offloaded=teacher_offloaded,
                steps_ahead=steps_ahead,
                trains_signs=trains_signs,
            )
