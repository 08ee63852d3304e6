"""The distillation loop."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean, median

from torch import Tensor

from ..descent import Descent
from ..method import distill
from ..method.head import Head
from ..progress import Progress
from ..recipe.settings import Recipe
from ..seeds import generator_for
from .checkpoints import Checkpoints
from .evaluation import StudentSaver
from .history import History
from .sharding import Trunk
from .targets import Batch

_LOSS_POINTS = 100  # however long the run


@dataclass(frozen=True, slots=True, kw_only=True)
class Trainer:
    student: Trunk
    heads: tuple[Head, Head]  # the teacher's and the student's
    chances: Tensor | None  # of each row of the head to take part in a step; None takes them all
    descent: Descent
    recipe: Recipe
    evaluate: Callable[[], list[float]]
    saver: StudentSaver
    checkpoints: Checkpoints
    state: dict[str, Tensor]  # what a checkpoint holds
    metrics: Path | None  # None in all processes but rank zero
    progress: Progress

    def run(self, batches: Iterator[Batch], history: History) -> None:
        """Train from where `history` stands, and add to it."""
        descent, total = self.descent, self.descent.windows
        descent.optimizer.steps, descent.skipped = history.steps, history.skipped_steps
        left = descent.steps(self.recipe.distill_batch, history.windows)
        done, best_at_checkpoint = history.windows // left.step, history.best_windows
        started = time.monotonic() - history.seconds
        with self.progress.task("Training", done + len(left), done) as advance:
            for batch in batches:
                backward = partial(self._backward, batch)
                loss = descent.step(batch.windows, backward, self.recipe.distill_batch)
                history.losses += [] if loss is None else [loss]
                history.windows, history.seconds = batch.windows.stop, time.monotonic() - started
                history.steps, history.skipped_steps = descent.optimizer.steps, descent.skipped
                if _passes_a_mark(batch.windows, total, _LOSS_POINTS) and history.losses:
                    self._add_point(history, loss=fmean(history.losses))
                    history.losses.clear()
                if _passes_a_mark(batch.windows, total, self.recipe.evaluations):
                    self.score(history)
                    self.saver.keep_only([history.best_windows, best_at_checkpoint])
                if history.windows < total and self.checkpoints.is_due():
                    self.checkpoints.save(self.state, history)
                    best_at_checkpoint = history.best_windows
                advance()

    def score(self, history: History) -> None:
        """Keep the student if its median window is the best so far.

        One window in a script that the training seldom sees can swing the mean by a third.
        """
        kls, best = self.evaluate(), history.best_median_kl()
        kl = fmean(kls) if all(map(math.isfinite, kls)) else None
        self._add_point(history, held_out_kl=kl, median_kl=None if kl is None else median(kls))
        when = f"{history.points[-1]['tokens']:,} tokens" if history.windows else "the fit"
        self.progress.note(
            f"Held-out KL after {when}: {'not finite' if kl is None else f'{kl:.3f}'}"
        )
        if kl is not None and median(kls) < best:
            if history.windows:
                self.saver.save(self.student, history.windows)
            history.best_windows, history.best_kl = history.windows, kl

    def _backward(self, batch: Batch) -> Tensor:
        group, hidden = self.saver.group, self.student(batch.ids).flatten(0, 1)
        head, own_head = (self._sampled(head, batch) for head in self.heads)
        weight = batch.share * group.size
        return distill.kl_backward(head, hidden, batch.hidden.flatten(0, 1), weight, own_head)

    def _sampled(self, head: Head, batch: Batch) -> Head:
        if self.chances is None:
            return head
        first = batch.windows.start + self.saver.group.index
        generator = generator_for(self.recipe.seed, "vocabulary", first)
        return distill.sample_vocabulary(head, self.chances, batch.ids.flatten(), generator)

    def _add_point(self, history: History, **figures: float | None) -> None:
        history.add_point(self.metrics, history.windows * self.recipe.seq_len, **figures)
        latest = {"loss": history.last("loss"), "held-out KL": history.last("held_out_kl")}
        self.progress.status(", ".join(f"{k} {v:.3f}" for k, v in latest.items() if v is not None))


def _passes_a_mark(windows: range, total: int, marks: int) -> bool:
    """The marks are evenly spaced, and the last is at the end."""
    return windows.stop * marks // total > windows.start * marks // total
