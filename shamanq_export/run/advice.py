"""What to tell a user whose run does not fit. All advice is tried on the planner first."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..config.settings import Recipe
from ..plan.machine import Machine
from ..plan.planner import Plan

_SHORTER_SEQUENCES = 512
_FILTERED_BITS = 2.5
_GPU_COUNTS = (2, 4, 8)
_SMALLER_SHARE = 0.75  # of a plan that ran out of memory, which the next attempt aims at


@dataclass(frozen=True, slots=True, kw_only=True)
class Advisor:
    recipe: Recipe
    machine: Machine
    # Says whether the same command would fit a machine, if some of its settings were changed.
    would_fit: Callable[[Mapping[str, Any], Machine], bool]
    can_change_the_fit: bool  # `tune` cannot

    def ways_to_fit(self, plan: Plan) -> str:
        """Return a sentence on how to make a refused run fit."""
        machine = self.machine
        ways = []
        if machine.device_memory < plan.need.device <= machine.uncapped_memory:
            enough = _rounded_up(plan.need.device)
            if self.would_fit({}, replace(machine, device_memory=enough)):
                ways.append(f"--max-memory {_as_flag(enough)}")
        if ways := ways + self._other_ways():
            return f"It fits with {', or with '.join(ways)}."
        if machine.device_memory < machine.uncapped_memory:
            uncapped = replace(machine, device_memory=machine.uncapped_memory)
            if ways := replace(self, machine=uncapped)._other_ways():
                return f"Without --max-memory, it fits with {', or with '.join(ways)}."
        return "Use a machine with more memory."

    def ways_to_train(self, usual_tokens: int) -> str:
        """Return a sentence on how to get the quality that a shortened training loses."""
        ways = self._more_bits()
        if self.would_fit({"tokens": usual_tokens}, self.machine):
            ways.append(_flags({"tokens": usual_tokens}))
        if not ways:
            return "Use `tune` later, on a larger machine."
        return f"Give {' or '.join(ways)}, or use `tune` later on a larger machine."

    def _other_ways(self) -> list[str]:
        changes: list[dict[str, Any]] = []
        if self.recipe.text.seq_len > _SHORTER_SEQUENCES:
            changes.append({"seq_len": _SHORTER_SEQUENCES})
        if self.can_change_the_fit and self.recipe.training_sequences:
            changes.append({"tokens": 0})
        ways = [_flags(change) for change in changes if self.would_fit(change, self.machine)]
        return ways + self._more_bits() + self._more_gpus()

    def _more_bits(self) -> list[str]:
        """Filtered signs need only one block in memory, and no training."""
        if not self.can_change_the_fit or self.recipe.budget.form == "filtered":
            return []
        instead = " in place of --size" if self.recipe.budget.size else ""
        for change in {"bits": _FILTERED_BITS}, {"tokens": 0, "bits": _FILTERED_BITS}:
            if self.would_fit(change | {"size": 0}, self.machine):
                return [f"{_flags(change)}{instead}"]
        return []

    def _more_gpus(self) -> list[str]:
        machine = self.machine
        if machine.kind != "cuda" or machine.host_memory is None:
            return []
        for count in (count for count in _GPU_COUNTS if count > machine.processes):
            host_share = machine.host_memory * machine.processes // count
            if self.would_fit({}, replace(machine, processes=count, host_memory=host_share)):
                return [f"{count} such GPUs"]
        return []


def after_running_out(plan: Plan, least_memory: int) -> str:
    """Return what to do when a run's memory ran out. `least_memory` is of its smallest plan."""
    cap = _rounded_up(max(least_memory, _SMALLER_SHARE * plan.need.device))
    if cap < plan.need.device:
        return f"Run the same command with --max-memory {_as_flag(cap)}, and it goes on."
    return "No plan takes less. Free some memory or use a larger machine, and the command goes on."


def _flags(change: Mapping[str, Any]) -> str:
    return " ".join(f"--{name.replace('_', '-')} {value}" for name, value in change.items())


def _rounded_up(size: float) -> int:
    return math.ceil(size / 1e8) * 10**8


def _as_flag(size: int) -> str:
    return f"{size / 1e9:.1f}GB"
