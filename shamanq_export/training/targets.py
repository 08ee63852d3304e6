"""What the student learns from: windows, and the teacher's final states on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from ..data.stream import Window
from ..method import augmentation
from ..method.head import Head
from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.activations import Activations
from ..seeds import generator_for
from .sharding import Trunk

_SUBSTITUTED_SHARE = 0.5  # of the rare tokens of an augmented window


@dataclass(frozen=True, slots=True)
class Batch:
    """This process's part of one step."""

    windows: range  # of the whole step, in the stream
    ids: Tensor  # [windows, tokens]
    hidden: Tensor  # [windows, tokens, d]
    share: float  # of the step's loss; 0 for a process that only keeps the others company


@torch.no_grad()
def record(
    teacher: Trunk, windows: Tensor, into: Activations, group: ProcessGroup, progress: Progress
) -> None:
    for window, counts in progress.track(group.rounds(len(windows)), "Recording the teacher"):
        hidden = teacher(windows[window, None])[0]
        if counts:
            into[window] = hidden
    group.wait()


@dataclass(frozen=True, slots=True, kw_only=True)
class Targets:
    teacher: Trunk
    head: Head
    recorded: Activations  # of the calibration samples, where training takes them again and again
    frequencies: Tensor
    keep_first: bool  # a model that was given a start token in every window needs it there
    seed: tuple[int, int]
    group: ProcessGroup

    def batches(self, stream: Iterator[Window], step_size: int, ahead: int) -> Iterator[Batch]:
        """The teacher runs `ahead` steps at once, so an offloaded one comes over that seldom."""
        while steps := [s for _ in range(ahead) if (s := list(islice(stream, step_size)))]:
            shares = [self.group.share(step) for step in steps]
            parts = [share or step[:1] for share, step in zip(shares, steps, strict=True)]
            own = [window for part in parts for window in part]
            pairs = iter(self._examples(own, [window for step in steps for window in step]))
            for step, share, part in zip(steps, shares, parts, strict=True):
                ids, hidden = zip(*islice(pairs, len(part)), strict=True)
                windows = range(step[0].number, step[-1].number + 1)
                yield Batch(windows, torch.stack(ids), torch.stack(hidden), len(share) / len(step))

    @torch.no_grad()
    def _examples(
        self, local: list[Window], everyones: list[Window]
    ) -> list[tuple[Tensor, Tensor]]:
        local = [replace(window, ids=window.ids.to(self.frequencies.device)) for window in local]
        runs = any(window.varied and window.sample is None for window in everyones)
        states = self._states([window for window in local if window.varied], local[0], runs=runs)
        local = [
            self._varied(window, next(states)) if window.varied else window for window in local
        ]
        runs = any(window.varied or window.sample is None for window in everyones)
        return list(
            zip((w.ids for w in local), self._states(local, local[0], runs=runs), strict=True)
        )

    def _states(self, windows: Sequence[Window], filler: Window, *, runs: bool) -> Iterator[Tensor]:
        """A sharded teacher `runs` in every process or in none, so one may run it on a filler."""
        fresh = [window.ids for window in windows if window.sample is None]
        computed = iter(self.teacher(torch.stack(fresh or [filler.ids])) if runs else ())
        return (next(computed) if w.sample is None else self.recorded[w.sample] for w in windows)

    def _varied(self, window: Window, hidden: Tensor) -> Window:
        generator = generator_for(*self.seed, "varied", window.number)
        ids = augmentation.substituted(
            self.head, hidden, window.ids, self.frequencies, _SUBSTITUTED_SHARE, generator
        )
        ids = augmentation.rotated(ids, generator, keep_first=self.keep_first)
        return replace(window, ids=ids, sample=None)
