"""Copy offloaded blocks to the device, and their gradients back.

On CUDA the copies go through pinned memory on a stream of their own, one block ahead of the
arithmetic. Other devices get plain copies.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .deferred import loaded


class Offloader:
    def __init__(self, blocks: Sequence[nn.Module], device: torch.device) -> None:
        self._blocks = list(blocks)
        self._device = device
        self._stream = torch.cuda.Stream(device) if device.type == "cuda" else None
        self._ahead: dict[nn.Module, dict[str, Tensor]] = {}  # prefetched copies
        self._returning: list[tuple[Tensor, Tensor]] = []  # parameters, and gradients in transit

    def take(self, block: nn.Module, *, backwards: bool) -> dict[str, Tensor]:
        """Return copies of a block's tensors on the device, and prefetch the next block's."""
        copies = self._ahead.pop(block, None) or self._fetch(block)
        self.forget()
        if self._stream is not None:
            computing = torch.cuda.current_stream(self._device)
            computing.wait_stream(self._stream)
            for copy in copies.values():
                copy.record_stream(computing)
        following = self._blocks.index(block) + (-1 if backwards else 1)
        if 0 <= following < len(self._blocks) and self._device.type != "cpu":
            self._ahead[self._blocks[following]] = self._fetch(self._blocks[following])
        for name, parameter in block.named_parameters():
            if parameter.requires_grad:
                copies[name] = _arrive(parameter, copies[name], self)
        return copies

    def forget(self) -> None:
        """Drop what was fetched ahead, as the blocks may have changed."""
        self._ahead.clear()

    def send_back(self, parameter: Tensor, gradient: Tensor) -> None:
        """Start copying a gradient to the host. The parameter gets it after the backward pass."""
        if not self._returning:
            engine: Any = torch.autograd.Variable._execution_engine
            engine.queue_callback(self._settle)
        if self._stream is not None:
            self._stream.wait_stream(torch.cuda.current_stream(self._device))
            gradient.record_stream(self._stream)
        with self._copying():
            # A copy to the host that does not block lands in pinned memory.
            landed = gradient.to("cpu", non_blocking=self._stream is not None)
        self._returning.append((parameter, landed))

    def _settle(self) -> None:
        if self._stream is not None:
            self._stream.synchronize()
        for parameter, gradient in self._returning:
            parameter.grad = gradient if parameter.grad is None else parameter.grad + gradient
        self._returning.clear()
        self.forget()

    def _fetch(self, block: nn.Module) -> dict[str, Tensor]:
        tensors = chain(block.named_parameters(), block.named_buffers())
        with self._copying():
            return {name: self._copy(loaded(tensor.detach())) for name, tensor in tensors}

    def _copy(self, tensor: Tensor) -> Tensor:
        if self._stream is None:
            return tensor.to(self._device)
        return tensor.pin_memory().to(self._device, non_blocking=True)

    def _copying(self) -> AbstractContextManager[Any]:
        return nullcontext() if self._stream is None else torch.cuda.stream(self._stream)


class _Arrival(torch.autograd.Function):
    """Ties a copy that was made ahead of time to the parameter that it came from."""

    @staticmethod
    def forward(context: Any, parameter: Tensor, copy: Tensor, offloader: Offloader) -> Tensor:
        context.parameter = parameter
        context.offloader = offloader
        return copy.view_as(copy)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, None, None]:
        context.offloader.send_back(context.parameter, gradients[0])
        return None, None, None


_arrive: Callable[[Tensor, Tensor, Offloader], Tensor] = _Arrival.apply
