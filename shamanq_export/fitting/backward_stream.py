"""Forwards and then backwards through a model, with one block on the device at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from ..models.placement import device_of, dtype_of, visiting
from ..models.replay import Block, Shared, after_blocks, embed
from ..models.teacher import Model
from ..runs.activations import Activations


@dataclass(slots=True)
class BackwardStream:
    """Each block's inputs wait on disk until its turn comes in the backward pass."""

    model: Model
    blocks: Sequence[Block]
    ids: dict[int, Tensor]  # this process's windows, by their numbers
    folder: Path
    # What blocks hand on beside their outputs. On the way back, it collects its gradients.
    _shared: dict[int, Shared] = field(default_factory=dict)

    def forward(self, block: Block) -> None:
        inputs, outputs = self._states(block.index), self._states(block.index + 1)
        with visiting(block.module):
            for window, ids in self.ids.items():
                if not block.index:
                    inputs[window] = embed(self.model, block, ids)
                outputs[window] = block(inputs[window], ids, self._shared.setdefault(window, {}))

    def turn(self, window: int, backward: Callable[[Tensor], None]) -> None:
        """`backward` takes the head's input, and back-propagates the loss."""
        last = self._states(len(self.blocks))[window].requires_grad_()
        with torch.enable_grad():
            names = [block.name for block in self.blocks]
            backward(after_blocks(self.model, names, self.ids[window], last))
        self._keep_gradient(window, last)

    def backward(self, block: Block, window: int) -> None:
        """Take a window back through a block, and from the first one on into the embedding."""
        x, ids = self._states(block.index)[window].requires_grad_(), self.ids[window]
        handed = self._shared[window]
        shared = {key: tuple(t.requires_grad_() for t in given) for key, given in handed.items()}
        with torch.enable_grad():
            outputs, gradients = [block(x, ids, shared)], [self._gradients[window]]
            embedded = None if block.index else embed(self.model, block, ids)
        for key, tensors in handed.items():
            for given, read in zip(shared[key], tensors, strict=True):
                if given is not read and read.grad is not None:  # this block made it
                    outputs, gradients = [*outputs, given], [*gradients, read.grad]
        torch.autograd.backward(outputs, gradients)
        self._keep_gradient(window, x)
        if embedded is not None and embedded.requires_grad:
            torch.autograd.backward(embedded, x.grad)

    @property
    def _gradients(self) -> Activations:
        return Activations(self.folder / "gradients", device_of(self.model))

    def _keep_gradient(self, window: int, leaf: Tensor) -> None:
        assert leaf.grad is not None
        self._gradients[window] = leaf.grad

    def _states(self, index: int) -> Activations:
        device, dtype = device_of(self.model), dtype_of(self.blocks[0].module)
        return Activations(self.folder / str(index), device, dtype)
