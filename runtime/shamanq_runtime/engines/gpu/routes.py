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
        """Each expert's rows, filled up with one past the last; and how many it has."""
        ranked, rows = self.experts.flatten().long().sort(stable=True)
        starts = torch.searchsorted(ranked, torch.arange(self.count + 1, device=rows.device))
        sizes: list[int] = starts.diff().tolist()
        grouped = rows.new_full((self.count, max(sizes)), len(rows))
        grouped[ranked, torch.arange(len(rows), device=rows.device) - starts[ranked]] = rows
        return grouped, sizes

    def batches(self, room: int, of_expert: int, of_row: int) -> Iterator[tuple[int, Tensor]]:
        """Yield a first expert, and the rows [experts, most rows] of as many as fit the room.

        Each takes `of_expert`, and `of_row` for each of its rows, padding included.
        """
        (grouped, sizes), first = self._grouped, 0
        while first < self.count:
            end, most = first + 1, sizes[first]
            while most and end < self.count:
                more = max(most, sizes[end])
                if (end + 1 - first) * (of_expert + more * of_row) > room:
                    break
                end, most = end + 1, more
            if most:
                yield first, grouped[first:end, :most]
            first = end
