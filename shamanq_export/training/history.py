"""How a training went, and what its figures mean."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from shamanq_formats.atomic import written_aside
from shamanq_formats.manifest import Training

TOO_DAMAGED = 1.5  # nats a token

_VERDICTS = (
    (0.1, "it is hard to tell from its teacher"),
    (0.3, "it is a little worse than its teacher, and keeps most of what that knows"),
    (0.7, "it writes fluently, but has forgotten much of what its teacher knows"),
    (TOO_DAMAGED, "it keeps the language, but few facts, and may repeat itself"),
)


def verdict(kl: float) -> str:
    return next((words for limit, words in _VERDICTS if kl < limit), "it is too damaged to use")


def in_plain_words(kl: float) -> str:
    words = verdict(kl)
    if not 0.05 < kl < 10:
        return words
    return f"{words}; on such text, expect about {math.exp(kl):.1f} times the teacher's perplexity"


@dataclass(slots=True)
class History:
    windows: int = 0  # trained so far
    steps: int = 0
    skipped_steps: int = 0
    seconds: float = 0.0
    best_windows: int = 0  # of the student that is kept
    best_kl: float | None = None
    losses: list[float] = field(default_factory=list)  # since the last point
    points: list[dict[str, Any]] = field(default_factory=list)  # the lines of metrics.jsonl

    def curve(self, key: str) -> list[list[float]]:
        known = [point for point in self.points if point.get(key) is not None]
        return [[point["tokens"], round(point[key], 4)] for point in known]

    def last(self, key: str) -> float | None:
        return next((point[key] for point in reversed(self.points) if key in point), None)

    def best_median_kl(self) -> float:
        """Return that of the kept student. A point from before medians were noted has its mean."""
        kept = (p for p in self.points if self.best_kl == p.get("held_out_kl", math.nan))
        return next((p.get("median_kl") or self.best_kl or math.inf for p in kept), math.inf)

    def for_the_file(self, trained_tokens: int) -> Training | None:
        if self.best_kl is None:
            return None
        return Training(self.best_kl, trained_tokens, self.curve("loss"), self.curve("held_out_kl"))

    def add_point(self, path: Path | None, tokens: int, **figures: float | None) -> None:
        """Appended, so that `tail -f` can follow the file."""
        point = {"tokens": tokens, "seconds": round(self.seconds, 1), **figures}
        self.points.append(point | {"skipped_steps": self.skipped_steps})
        if path:
            with path.open("ab") as file:
                file.write(_lines(self.points[-1:]))

    def is_written(self, path: Path) -> bool:
        return path.exists() and path.read_bytes() == _lines(self.points)

    def write(self, path: Path) -> None:
        with written_aside(path) as aside:
            aside.write_bytes(_lines(self.points))


def _lines(points: list[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(point) + "\n" for point in points).encode()
