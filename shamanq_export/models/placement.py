"""Where a model's blocks live: all on the device, or on the host with one visiting at a time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint


def place(
    model: nn.Module, blocks: Sequence[str], device: torch.device, *, offloaded: bool
) -> None:
    """Everything computes in FP32. Offloaded blocks rest as they were loaded, mapped from disk."""
    resting = {name: model.get_submodule(name) for name in blocks if offloaded}
    for name in resting:
        model.set_submodule(name, nn.Identity())
    nn.Module.to(model, device, torch.float32)
    for name, block in resting.items():
        model.set_submodule(name, block)
        vars(block)["forward"] = _Visit(block, device).run


@contextmanager
def held(block: nn.Module, device: torch.device) -> Iterator[None]:
    """Keep a block on the device for a long piece of work."""
    if not isinstance(getattr(block.forward, "__self__", None), _Visit):
        yield
        return
    visit = vars(block).pop("forward")
    block.to(device, torch.float32)
    yield
    block.cpu()
    vars(block)["forward"] = visit


class _Visit(nn.Module):
    """Runs a block on copies of its tensors. A backward pass copies and runs it once more."""

    def __init__(self, block: nn.Module, device: torch.device) -> None:
        super().__init__()
        self.block, self._device = block, device

    def run(self, *args: Any, **kwargs: Any) -> Any:
        # The keywords are bound here, since `checkpoint` has some of its own.
        return checkpoint(
            lambda *given: self._on_copies(given, kwargs),
            *args,
            use_reentrant=False,
            preserve_rng_state=False,
        )

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return type(self.block).forward(self.block, *args, **kwargs)

    def _on_copies(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        tensors = chain(self.named_parameters(), self.named_buffers())
        copies = {name: self._copy(tensor) for name, tensor in tensors}
        return torch.func.functional_call(self, copies, args, kwargs)

    def _copy(self, tensor: Tensor) -> Tensor:
        moved = tensor.to(self._device)
        return moved.float() if moved.is_floating_point() else moved
