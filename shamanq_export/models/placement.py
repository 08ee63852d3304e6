"""Where a model's blocks live and in what precision they compute, applied from outside.

All else lies on the device in FP32: the tables, the last norm and so the logits.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..method.factorized import LATENTS
from .ferry import Ferry


def device_of(model: Any) -> torch.device:
    device: torch.device = model.get_input_embeddings().weight.device
    return device


def dtype_of(block: nn.Module) -> torch.dtype:
    """Return the type that a placed block computes in."""
    return _route_of(block).dtype


def place(
    model: nn.Module,
    blocks: Sequence[str],
    device: torch.device,
    dtype: torch.dtype = torch.float32,
    *,
    offloaded: bool = False,
    recompute: bool = False,
) -> None:
    """Offloaded blocks rest on the host as they were loaded, which for a teacher is mapped."""
    place_ends(model, blocks, device)
    modules = [model.get_submodule(name) for name in blocks]
    ferry = Ferry(modules, device) if offloaded else None
    for module in modules:
        if not offloaded:
            move_block(module, device, dtype)
        route_block(module, device, dtype, recompute=recompute, ferry=ferry)


def place_ends(model: nn.Module, blocks: Sequence[str], device: torch.device) -> None:
    resting = {name: model.get_submodule(name) for name in blocks}
    for name in resting:
        model.set_submodule(name, nn.Identity())
    nn.Module.to(model, device, torch.float32)
    for name, block in resting.items():
        model.set_submodule(name, block)


def move_block(block: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
    block.to(device)
    for name, tensor in chain(block.named_parameters(), block.named_buffers()):
        converted = _at_working_precision(name, tensor.detach(), dtype)
        if converted.dtype != tensor.dtype:
            owner, _, leaf = name.rpartition(".")
            if isinstance(tensor, nn.Parameter):
                converted = nn.Parameter(converted, requires_grad=False)
            setattr(block.get_submodule(owner), leaf, converted)


def route_block(
    block: nn.Module,
    device: torch.device,
    dtype: torch.dtype,
    *,
    recompute: bool,
    ferry: Ferry | None = None,
) -> None:
    vars(block)["forward"] = _Route(block, device, dtype, recompute, ferry).run


@contextmanager
def held(block: nn.Module) -> Iterator[None]:
    """Keep a placed block on its device and in FP32, to fit and tune it."""
    route = _route_of(block)
    ferry, recompute = route.ferry, route.recompute
    route.ferry, route.recompute = None, False
    block.to(route.device, torch.float32)
    yield
    route.ferry, route.recompute = ferry, recompute
    if ferry:
        ferry.forget()
        block.cpu()


@contextmanager
def visiting(block: nn.Module) -> Iterator[None]:
    """Bring a placed block to its device for many passes. Afterwards it rests as it did before."""
    route = _route_of(block)
    ferry, recompute = route.ferry, route.recompute
    route.ferry, route.recompute = None, False
    stores: list[Any] = [s for m in block.modules() for s in (m._parameters, m._buffers)]
    resting = [(s, name, t) for s in stores for name, t in s.items() if t is not None and ferry]
    for store, name, tensor in resting:
        store[name] = _at_working_precision(name, tensor.detach().to(route.device), route.dtype)
    try:
        yield
    finally:
        route.ferry, route.recompute = ferry, recompute
        for store, name, tensor in resting:
            store[name] = tensor


def _route_of(block: nn.Module) -> "_Route":
    route: _Route = vars(block)["forward"].__self__
    return route


def _at_working_precision(name: str, tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Dense matrices lie as autocast would convert them, and latents as their optimizer wants."""
    leaf = name.rpartition(".")[2]
    if leaf in LATENTS or not tensor.is_floating_point():
        return tensor
    return tensor.to(dtype if leaf == "weight" and tensor.ndim > 1 else torch.float32)


class _Route(nn.Module):
    """Stands in for a block's `forward`. With a ferry, the block runs on copies of its tensors."""

    def __init__(
        self,
        block: nn.Module,
        device: torch.device,
        dtype: torch.dtype,
        recompute: bool,
        ferry: Ferry | None,
    ) -> None:
        super().__init__()
        self.block, self.device, self.dtype = block, device, dtype
        self.recompute, self.ferry = recompute, ferry

    def run(self, *args: Any, **kwargs: Any) -> Any:
        # The keywords are bound here, since `checkpoint` has some of its own.
        call = partial(self._call, kwargs, iter([False]))
        if (self.recompute or self.ferry) and torch.is_grad_enabled():
            return checkpoint(call, *args, use_reentrant=False, preserve_rng_state=False)
        return call(*args)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self.dtype == torch.float32:
            return type(self.block).forward(self.block, *args, **kwargs)
        with torch.autocast(self.device.type, self.dtype, cache_enabled=False):
            output = type(self.block).forward(self.block, *args, **kwargs)
        return output.float() if isinstance(output, Tensor) else (output[0].float(), *output[1:])

    def _call(self, kwargs: dict[str, Any], first_call: Iterator[bool], *args: Any) -> Any:
        if not self.ferry:
            return self.forward(*args, **kwargs)
        copies = self.ferry.take(self.block, backwards=next(first_call, True))
        tensors = {
            f"block.{name}": _at_working_precision(name, copy, self.dtype)
            for name, copy in copies.items()
        }
        return torch.func.functional_call(self, tensors, args, kwargs)
