"""The cache of a model with recurrent blocks. They cannot be cut back, so it keeps snapshots."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...kernels.cpu import abi
from ..protocol import Fields, PageId
from .cache import MOST_SNAPSHOTS, PagedCache, PageLayout

_APART = 64  # tokens between two snapshots, at the least
# A prompt's last tokens, such as <think>, which the next turn may render differently.
PROMPT_END = 8


@dataclass(frozen=True, slots=True)
class _Snapshot:
    length: int
    state: NDArray[np.uint8]
    open_page: NDArray[np.uint8]


class RecurrentCache(PagedCache):
    """One snapshot is taken just before the latest prompt's end. Older ones are thinned out."""

    def __init__(self, layout: PageLayout) -> None:
        super().__init__(layout)
        self._snapshots: list[_Snapshot] = []  # they never change, so caches share them
        self._turn = 0  # the length of the snapshot from which a next turn will go on

    def buffers(self) -> dict[int, int]:
        sizes = super().buffers()
        for saved in self._snapshots:
            sizes[id(saved)] = saved.state.nbytes + saved.open_page.nbytes
        return sizes

    def dump(self) -> tuple[Fields, dict[PageId, memoryview]]:
        fields, pages = super().dump()
        lengths = [saved.length for saved in self._snapshots]
        fields = {**fields, "snapshots": json.dumps(lengths).encode()}
        for saved in self._snapshots:
            fields[f"state-{saved.length}"] = saved.state.data
            fields[f"open-{saved.length}"] = saved.open_page.data
        return fields, pages

    def restore(self, ids: list[int], fields: Fields, read: Callable[[PageId], bytes]) -> None:
        super().restore(ids, fields, read)
        for length in json.loads(bytes(fields["snapshots"])):
            state = self._layout.page_of(abi.STATE, fields[f"state-{length}"])
            open_page = self._layout.page_of(abi.OPEN_PAGE, fields[f"open-{length}"])
            self._snapshots.append(_Snapshot(length, state, open_page))

    def reusable(self, length: int) -> int:
        if length >= self.length:
            return self.length
        return max(
            (snapshot.length for snapshot in self._snapshots if snapshot.length <= length),
            default=0,
        )

    def room(self, left: int, upcoming: int) -> int:
        if left + upcoming == 1:
            return left
        turn = self.length + left + upcoming - PROMPT_END
        if turn != self._turn:
            self._turn = max(turn, self.length)
        return min(left, turn - self.length) if turn > self.length else left

    def prefix(self, length: int) -> Self:
        copy = super().prefix(length)
        copy._snapshots = [
            snapshot for snapshot in self._snapshots if snapshot.length <= copy.length
        ]
        if copy.length == self.length:
            copy._state[:] = self._state
        elif copy.length:
            copy._state[:] = copy._snapshots[-1].state
            copy._open[:] = copy._snapshots[-1].open_page
        return copy

    def begin_span(self, tokens: int, drafts: int = 0) -> abi.Span:
        self._snapshots = [
            snapshot for snapshot in self._snapshots if snapshot.length <= self.length
        ]
        since = self.length - (self._snapshots[-1].length if self._snapshots else 0)
        if since >= _APART or (since and self.length == self._turn):
            self._snapshots.append(_Snapshot(self.length, self._state.copy(), self._open.copy()))
            self._thin_out()
        span = super().begin_span(tokens, drafts)
        self._draft_inputs = np.empty((drafts, self._layout.sizes[abi.DRAFT_INPUT]), np.uint8)
        span.draft_inputs = self._draft_inputs.ctypes.data
        self.length = 0  # if the call is interrupted, the state is unknown
        return span

    def keep_drafts(self, count: int, replay: Callable[[abi.Span], None]) -> None:
        state = self._state.ctypes.data
        inputs = self._draft_inputs.ctypes.data
        span = abi.Span(count, self.length, state=state, draft_inputs=inputs)
        self.length = 0
        replay(span)
        self.end_span(span)

    def _thin_out(self) -> None:
        """Drop the snapshot that saves the least work, but never that of the next turn."""
        if len(self._snapshots) <= MOST_SNAPSHOTS:
            return
        lengths = [0, *(saved.length for saved in self._snapshots)]

        def worth(index: int) -> tuple[bool, float]:
            before, saved = lengths[index : index + 2]
            return saved == self._turn, (saved - before) / (self.length - before)

        del self._snapshots[min(range(MOST_SNAPSHOTS), key=worth)]
