"""The memory that the head writes its logits and shortlists to."""

import ctypes
from collections.abc import Sequence

import numpy as np

from ...kernels.cpu import abi
from ...kernels.cpu.runner import address
from ..protocol import Scores, Shortlist


class HeadOutput:
    """Has a row for each scored token of a batch. Rows are written and taken in the same order."""

    def __init__(self, wanted: Sequence[Shortlist | None], vocabulary: int) -> None:
        self._logits = np.empty((len(wanted), vocabulary), np.float32)
        self._shortlists = (abi.Shortlist * len(wanted))()
        self._listed: dict[int, ctypes.Array[ctypes.c_int32]] = {}
        self._written = self._taken = 0
        for row, shortlist in enumerate(wanted):
            if shortlist is None:
                continue
            if shortlist.allowed is not None and 8 * shortlist.allowed.nbytes < vocabulary:
                raise ValueError("the mask is shorter than the head")
            listed = self._listed[row] = (ctypes.c_int32 * shortlist.best)(-1)
            self._shortlists[row] = abi.Shortlist(
                shortlist.best,
                shortlist.among,
                ctypes.addressof(listed),
                address(shortlist.allowed),
            )

    def next_rows(self, count: int) -> tuple[int, int]:
        """Return the addresses of the shortlists and of the logits for the next call."""
        row = self._written
        self._written += count
        shortlists = ctypes.addressof(self._shortlists) + row * ctypes.sizeof(abi.Shortlist)
        return shortlists, self._logits.ctypes.data + row * self._logits.strides[0]

    def take(self, scored: int, drafts: int, cap: float) -> Scores:
        """Return the next span's scores. Logits are soft-capped at `cap`, unless it is 0."""
        row = self._taken
        self._taken += scored
        logits = self._logits[row : self._taken]
        rows = None
        if scored and (listed := self._listed.get(row)) and listed[0] >= 0:
            logits = logits[:, : len(listed)]
            rows = np.ctypeslib.as_array(listed)
        if cap:
            np.copyto(logits, cap * np.tanh(logits / cap), where=logits > -np.inf)
        return Scores(logits, rows, after_drafts=[self.take(1, 0, cap) for _ in range(drafts)])
