"""A sequence's memory on the device: its keys and values, and its recurrent blocks' state."""

from collections.abc import Sequence

import torch
from torch import Tensor

_GROWTH = 256  # the cache grows by at least so many positions
_SNAPSHOTS = 2


class GpuCache:
    """One tensor with a row for each position. Kernels need only its address, and it cuts anywhere.

    A recurrent state cannot be cut back, except to one of its snapshots.
    """

    def __init__(self, rows: Tensor, state: Tensor) -> None:
        self.rows = rows
        self.state = state
        self.length = len(rows)
        self.is_long = False
        self._snapshots: dict[int, Tensor] = {}  # by length; never changed, so caches share them

    def reusable(self, length: int) -> int:
        if length >= self.length or not self.state.numel():
            return min(length, self.length)
        return max((kept for kept in self._snapshots if kept <= length), default=0)

    @torch.inference_mode()
    def prefix(self, length: int) -> "GpuCache":
        length = self.reusable(length)
        copy = GpuCache(self.rows[:length].clone(), self._snapshots.get(length, self.state).clone())
        copy._snapshots = {kept: s for kept, s in self._snapshots.items() if kept <= length}
        copy.is_long = self.is_long
        return copy

    def buffers(self) -> dict[int, int]:
        tensors = self.rows, self.state, *self._snapshots.values()
        return {id(tensor): tensor.nbytes for tensor in tensors}

    def take_snapshot(self) -> None:
        latest = [*self._snapshots.items(), (self.length, self.state.clone())][-_SNAPSHOTS:]
        self._snapshots = dict(latest)

    def begin(self, ids: Sequence[int]) -> list[tuple[int, ...]]:
        """Make room for these tokens, and return their columns of the kernels' table.

        The caller sets the new length, once they have run.
        """
        start = self.length
        if (needed := start + len(ids)) > len(self.rows):
            grown = self.rows.new_empty(needed + max(_GROWTH, needed // 4), self.rows.shape[1])
            grown[:start] = self.rows[:start]
            self.rows = grown
        if self.state.numel():  # if the run is interrupted, the state is unknown
            self._snapshots = {kept: s for kept, s in self._snapshots.items() if kept <= start}
            self.length = 0
        addresses = self.rows.data_ptr(), self.state.data_ptr()
        return [(token, at, *addresses, self.is_long) for at, token in enumerate(ids, start)]
