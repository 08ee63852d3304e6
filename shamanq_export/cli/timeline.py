"""Which stage a run is in, and how long the whole of it still takes."""

from collections.abc import Mapping


class Timeline:
    """The planner's estimates, corrected by how the stages have gone so far."""

    def __init__(self, estimates: Mapping[str, float]) -> None:
        self._estimates = dict(estimates)
        self._projected: dict[str, float] = {}
        self.stage: str | None = None

    def title(self) -> str:
        names = list(self._estimates)
        return f"Stage {names.index(self.stage) + 1} of {len(names)}" if self.stage else ""

    def seconds_left(self, step_seconds: float, done: int, steps: int) -> float:
        """From the pace of the stage's running task."""
        assert self.stage is not None
        self._projected[self.stage] = max(step_seconds * steps, 1e-9)
        names = list(self._estimates)
        later = sum(self._estimates[name] for name in names[names.index(self.stage) + 1 :])
        # A stage that is a small part of the run says little about the rest.
        prior = 0.2 * sum(self._estimates.values())
        estimated = sum(self._estimates[name] for name in self._projected)
        pace = (prior + sum(self._projected.values())) / max(prior + estimated, 1e-9)
        return step_seconds * (steps - done) + pace * later
