"""One model's hidden states on the calibration windows, as they stand before some block."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.replay import Block, Shared
from ..runs.activations import Activations


@dataclass(frozen=True, slots=True)
class Stream:
    states: Activations
    ids: Tensor  # [windows, tokens]

    def begin(self, window: int, embedded: Tensor) -> None:
        self.states[window] = embedded
        self.states.shared_file(window).unlink(missing_ok=True)

    def through(self, block: Block, window: int) -> Tensor:
        """The block's output. The stream stays where it is."""
        return block(self.states[window], self.ids[window], self._shared(window))

    def advance(self, block: Block, window: int) -> None:
        shared = self._shared(window)
        before = dict(shared)
        self.states[window] = block(self.states[window], self.ids[window], shared)
        if any(value is not before.get(key) for key, value in shared.items()):
            on_host = {key: [tensor.cpu() for tensor in value] for key, value in shared.items()}
            torch.save(on_host, self.states.shared_file(window))

    def _shared(self, window: int) -> Shared:
        path = self.states.shared_file(window)
        saved = torch.load(path) if path.exists() else {}
        return {key: tuple(t.to(self.states.device) for t in value) for key, value in saved.items()}
