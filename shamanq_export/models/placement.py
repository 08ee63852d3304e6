"""Where a model's blocks live and in what precision they compute, applied from outside.

All else is in FP32: the tables, the last norm and so the logits.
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
from .deferred import load_into_memory, loaded
from .offloader import Offloader

_DEVICE = "_placed_on"  # noted on a model, whose embedding may lie elsewhere


def device_of(model: Any) -> torch.device:
    device: torch.device = vars(model).get(_DEVICE) or model.get_input_embeddings().weight.device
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
    host_tables: Sequence[str] = (),
) -> None:
    """Offloaded blocks stay as they were loaded. `host_tables` compute on the host."""
    place_ends(model, blocks, device, host_tables)
    modules = [model.get_submodule(name) for name in blocks]
    offloader = Offloader(modules, device) if offloaded else None
    for module in modules:
        if not offloaded:
            move_block(module, device, dtype)
        route_block(module, device, dtype, recompute=recompute, offloader=offloader)


def place_ends(
    model: nn.Module, blocks: Sequence[str], device: torch.device, host_tables: Sequence[str] = ()
) -> None:
    apart = {name: model.get_submodule(name) for name in blocks}
    for name in blocks:
        model.set_submodule(name, nn.Identity())
    load_into_memory(model)
    for name in host_tables:
        apart[name] = table = model.get_submodule(name).float()
        table.register_forward_pre_hook(lambda _, args: (args[0].cpu(), *args[1:]))
        table.register_forward_hook(lambda _, __, output: output.to(device))
        model.set_submodule(name, nn.Identity())
    nn.Module.to(model, device, torch.float32)
    for name, module in apart.items():
        model.set_submodule(name, module)
    vars(model)[_DEVICE] = torch.zeros((), device=device).device


def move_block(block: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
    load_into_memory(block)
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
    offloader: Offloader | None = None,
) -> None:
    vars(block)["forward"] = _Route(block, device, dtype, recompute, offloader).run


@contextmanager
def held(block: nn.Module) -> Iterator[None]:
    """Keep a placed block on its device and in FP32, to fit and tune it."""
    route = _route_of(block)
    offloader, recompute = route.offloader, route.recompute
    route.offloader, route.recompute = None, False
    load_into_memory(block)
    block.to(route.device, torch.float32)
    yield
    route.offloader, route.recompute = offloader, recompute
    if offloader:
        offloader.forget()
        block.cpu()


@contextmanager
def visiting(block: nn.Module) -> Iterator[None]:
    """Bring a placed block to its device for many passes. Afterwards it lies where it did."""
    route = _route_of(block)
    offloader, recompute = route.offloader, route.recompute
    route.offloader, route.recompute = None, False
    stores: list[Any] = [s for m in block.modules() for s in (m._parameters, m._buffers)]
    stored = [(s, name, t) for s in stores for name, t in s.items() if t is not None and offloader]
    for store, name, tensor in stored:
        store[name] = _at_working_precision(
            name, loaded(tensor.detach()).to(route.device), route.dtype
        )
    try:
        yield
    finally:
        route.offloader, route.recompute = offloader, recompute
        for store, name, tensor in stored:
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
    """Stands in for a block's `forward`. An offloaded block runs on copies of its tensors."""

    def __init__(
        self,
        block: nn.Module,
        device: torch.device,
        dtype: torch.dtype,
        recompute: bool,
        offloader: Offloader | None,
    ) -> None:
        super().__init__()
        self.block, self.device, self.dtype = block, device, dtype
        self.recompute, self.offloader = recompute, offloader

    def run(self, *args: Any, **kwargs: Any) -> Any:
        # The keywords are bound here, since `checkpoint` has some of its own.
        call = partial(self._call, kwargs, iter([False]))
        if (self.recompute or self.offloader) and torch.is_grad_enabled():
            return checkpoint(call, *args, use_reentrant=False, preserve_rng_state=False)
        return call(*args)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self.dtype == torch.float32:
            return type(self.block).forward(self.block, *args, **kwargs)
        with torch.autocast(self.device.type, self.dtype, cache_enabled=False):
            output = type(self.block).forward(self.block, *args, **kwargs)
        return output.float() if isinstance(output, Tensor) else (output[0].float(), *output[1:])

    def _call(self, kwargs: dict[str, Any], first_call: Iterator[bool], *args: Any) -> Any:
        if not self.offloader:
            return self.forward(*args, **kwargs)
        copies = self.offloader.take(self.block, backwards=next(first_call, True))
        tensors = {
            f"block.{name}": _at_working_precision(name, copy, self.dtype)
            for name, copy in copies.items()
        }
        return torch.func.functional_call(self, tensors, args, kwargs)
