"""The host's sampler again, in operations that a CUDA graph can hold.

The host still gives each draw its uniform number, so a seed means the same on every engine.
"""

import weakref
from collections.abc import Sequence

import torch
from torch import Tensor

from ..protocol import Drawer

NARROW = 128  # if every top_k is at most this, the vocabulary is not sorted

_IDLE = (0.0, 1.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0)  # the numbers of a row whose token nobody reads


class DeviceSampler:
    """Each row keeps the history of the sequence that used it last."""

    def __init__(self, rows: int, vocabulary: int, device: torch.device) -> None:
        self._settings = torch.zeros(rows, len(_IDLE), device=device)
        self._bias, self._drawn = torch.zeros(2, rows, vocabulary, device=device)
        self._seen = torch.zeros(rows, vocabulary, dtype=torch.bool, device=device)
        self._owners: list[tuple[weakref.ref[Drawer], int] | None] = [None] * rows

    def forget(self) -> None:
        self._owners = [None] * len(self._owners)

    def prepare(self, drawers: Sequence[Drawer | None]) -> None:
        settings = [_IDLE if drawer is None else drawer.numbers() for drawer in drawers]
        self._settings[: len(drawers)].copy_(torch.tensor(settings))
        for row, drawer in enumerate(drawers):
            owner, self._owners[row] = self._owners[row], None
            if drawer is not None:
                if owner is None or (owner[0](), owner[1]) != (drawer, drawer.steps):
                    self._fill(row, drawer)
                self._owners[row] = weakref.ref(drawer), drawer.steps + 1

    def _fill(self, row: int, drawer: Drawer) -> None:
        bias, drawn, seen = drawer.history(self._bias.shape[1])
        for table, values in (self._bias, bias), (self._drawn, drawn), (self._seen, seen):
            table[row].copy_(torch.from_numpy(values))

    def __call__(self, logits: Tensor, *, narrow: bool) -> Tensor:
        """[rows, vocabulary] → each row's token, or -1 if its logits are not finite."""
        (rows, vocabulary), own = logits.shape, slice(len(logits))
        settings = self._settings[own].T[..., None]
        temperature, top_k, top_p, min_p, repetition, presence, frequency, uniform = settings
        drawn, seen = self._drawn[own], self._seen[own]
        penalized = torch.where(logits > 0, logits / repetition, logits * repetition)
        logits = torch.where(seen, penalized, logits) + self._bias[own]
        logits -= presence * (drawn > 0) + frequency * drawn
        peak, best = logits.max(1, keepdim=True)
        weights = ((logits - peak) / temperature.clamp_min(1e-6)).exp()
        ranked = weights.topk(min(NARROW, vocabulary) if narrow else vocabulary).values
        last = torch.where(top_k > 0, top_k, vocabulary).clamp_max(ranked.shape[1]).long() - 1
        floor = ranked.gather(1, last)
        sums = (ranked * (ranked >= floor)).cumsum(1)
        nucleus = (sums < top_p * sums[:, -1:]).sum(1, keepdim=True).clamp_max(last)
        floor = torch.where(top_p < 1, ranked.gather(1, nucleus), floor).maximum(min_p)
        is_kept = (weights >= floor) & (weights > 0)
        sums = (weights * is_kept).cumsum(1)
        # A parallel sum need not rise evenly, so only rows that are kept may be found.
        passed = is_kept & (sums > uniform * sums[:, -1:])
        found, place = passed.byte().max(1, keepdim=True)
        token = torch.where((found > 0) & (temperature > 0), place, best)
        seen.scatter_(1, token, True)
        drawn.scatter_add_(1, token, drawn.new_ones(rows, 1))
        return torch.where(peak.isfinite(), token, -1)[:, 0]
