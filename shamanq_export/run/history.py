"""How a training went. A run that trains nothing has a history of one point."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from shamanq_formats.atomic import written_aside
from shamanq_formats.manifest import Training
from shamanq_formats.sizes import ceil_div

_MOST_PACKED_POINTS = 101  # of one curve

_STORED_NAMES = {"sequences": "windows", "best_sequences": "best_windows"}  # in run.json


@dataclass(slots=True)
class History:
    sequences: int = 0  # trained so far
    steps: int = 0
    skipped_steps: int = 0
    seconds: float = 0.0
    best_sequences: int = 0  # after which the student that is kept was saved
    best_kl: float | None = None  # that student's, on the held-out text
    losses: list[float] = field(default_factory=list)  # of the steps since the last point
    points: list[dict[str, Any]] = field(default_factory=list)  # the lines of metrics.jsonl

    @classmethod
    def from_json(cls, values: Mapping[str, Any]) -> "History":
        names = {stored: name for name, stored in _STORED_NAMES.items()}
        return cls(**{names.get(key, key): value for key, value in values.items()})

    def to_json(self) -> dict[str, Any]:
        return {_STORED_NAMES.get(name, name): value for name, value in asdict(self).items()}

    def last(self, key: str) -> float | None:
        """Return the latest value of a figure, such as "loss"."""
        return next((point[key] for point in reversed(self.points) if key in point), None)

    def best_point(self) -> dict[str, Any] | None:
        """Return the evaluation of the student that is kept."""
        if self.best_kl is None:
            return None
        return next((at for at in self.points if at.get("held_out_kl") == self.best_kl), None)

    def for_manifest(self, trained_tokens: int) -> Training | None:
        if self.best_kl is None:
            return None
        return Training(
            held_out_kl=self.best_kl,
            trained_tokens=trained_tokens,
            loss_curve=self._curve("loss"),
            held_out_curve=self._curve("held_out_kl"),
        )

    def add_point(self, tokens: int, **figures: float | None) -> None:
        seconds = round(self.seconds, 1)
        point = {
            "tokens": tokens,
            "seconds": seconds,
            **figures,
            "skipped_steps": self.skipped_steps,
        }
        self.points.append(point)

    def append_last_point(self, path: Path) -> None:
        """Add one line to metrics.jsonl, so that `tail -f` can follow the file."""
        with path.open("ab") as file:
            file.write(_as_lines(self.points[-1:]))

    def is_written(self, path: Path) -> bool:
        return path.exists() and path.read_bytes() == _as_lines(self.points)

    def write(self, path: Path) -> None:
        with written_aside(path) as aside:
            aside.write_bytes(_as_lines(self.points))

    def _curve(self, key: str) -> list[list[float]]:
        points = [point for point in self.points if point.get(key) is not None]
        if len(points) > _MOST_PACKED_POINTS:  # a file's size must not depend on its training
            stride = ceil_div(len(points), _MOST_PACKED_POINTS)
            points = points[::-stride][::-1]
        return [[point["tokens"], round(point[key], 4)] for point in points]


def _as_lines(points: list[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(point) + "\n" for point in points).encode()
