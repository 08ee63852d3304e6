"""Which experts the tokens chose, and for prefill, their rows grouped by expert."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Routes:
    experts: Tensor  # int32 [tokens, chosen]; each entry has a row of the experts' input
    count: int  # of all experts

    @cached_property
    def _grouped(self) -> tuple[Tensor, list[int]]:
        """Each expert's rows, padded with the index after the last row, and their numbers."""
        ranked, rows = self.experts.flatten().long().sort(stable=True)
        starts = torch.searchsorted(ranked, torch.arange(self.count + 1, device=rows.device))
        sizes: list[int] = starts.diff().tolist()
        grouped = rows.new_full((self.count, max(sizes)), len(rows))
        grouped[ranked, torch.arange(len(rows), device=rows.device) - starts[ranked]] = rows
        return grouped, sizes

    def batches(self, room: int, of_expert: int, of_row: int) -> Iterator[tuple[int, Tensor]]:
        """Yield batches of experts that fit in `room`: the first one, and their rows.

        An expert takes `of_expert` of the room, and `of_row` for each row, padding included.
        """
        grouped, sizes = self._grouped
        first = 0
        while first < self.count:
            end = first + 1
            most = sizes[first]
            while most and end < self.count:
                more = max(most, sizes[end])
                if (end + 1 - first) * (of_expert + more * of_row) > room:
                    break
                end = end + 1
                most = more
            if most:
                yield first, grouped[first:end, :most]
            first = end
