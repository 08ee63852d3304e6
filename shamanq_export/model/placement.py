"""Where a model's blocks lie, and in what precision they compute.

An offloaded block stays on the host or on disk, and is copied to the device for each call.
Everything outside the blocks is FP32, so the logits are too.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, count
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..factors.factorized import LATENTS
from .deferred import load_into_memory, loaded
from .hooks import swapped
from .offloader import Offloader

_DEVICE = "_placed_on"  # an attribute that we set on a model, whose embedding may lie elsewhere


def device_of(model: Any) -> torch.device:
    """Return the device that a model's blocks compute on."""
    device: torch.device = vars(model).get(_DEVICE) or model.get_input_embeddings().weight.device
    return device


def dtype_of(block: nn.Module) -> torch.dtype:
    """Return the type that a placed block computes in."""
    return _placement_of(block).dtype


def place(
    model: nn.Module,
    blocks: Sequence[str],
    device: torch.device,
    dtype: torch.dtype = torch.float32,
    *,
    offloaded: bool = False,
    recompute: bool = False,
    on_host: Sequence[str] = (),
) -> None:
    """Make a loaded model ready to run on a device.

    With `recompute`, a backward pass runs each block again in place of keeping its activations.
    The embeddings that are named in `on_host` compute there.
    """
    place_outside_blocks(model, blocks, device, on_host)
    modules = [model.get_submodule(name) for name in blocks]
    offloader = Offloader(modules, device) if offloaded else None
    for module in modules:
        if not offloaded:
            move_block(module, device, dtype)
        wrap_block(module, device, dtype, recompute=recompute, offloader=offloader)


def place_outside_blocks(
    model: nn.Module, blocks: Sequence[str], device: torch.device, on_host: Sequence[str] = ()
) -> None:
    """Move everything but the blocks to the device, in FP32."""
    # Modules that must not move are taken out of the model meanwhile.
    taken_out = {name: model.get_submodule(name) for name in blocks}
    for name in blocks:
        model.set_submodule(name, nn.Identity())
    load_into_memory(model)
    for name in on_host:
        embedding = model.get_submodule(name).float()
        embedding.register_forward_pre_hook(lambda _, args: (args[0].cpu(), *args[1:]))
        embedding.register_forward_hook(lambda _, __, output: output.to(device))
        taken_out[name] = embedding
        model.set_submodule(name, nn.Identity())
    nn.Module.to(model, device, torch.float32)
    for name, module in taken_out.items():
        model.set_submodule(name, module)
    vars(model)[_DEVICE] = torch.zeros((), device=device).device  # with its index spelled out


def move_block(block: nn.Module, device: torch.device, dtype: torch.dtype) -> None:
    """Load a block onto the device for good, at its working precision."""
    load_into_memory(block)
    block.to(device)
    for name, tensor in chain(block.named_parameters(), block.named_buffers()):
        converted = _at_working_precision(name, tensor.detach(), dtype)
        if converted.dtype != tensor.dtype:
            owner, _, attribute = name.rpartition(".")
            if isinstance(tensor, nn.Parameter):
                converted = nn.Parameter(converted, requires_grad=False)
            setattr(block.get_submodule(owner), attribute, converted)


def wrap_block(
    block: nn.Module,
    device: torch.device,
    dtype: torch.dtype,
    *,
    recompute: bool,
    offloader: Offloader | None = None,
) -> None:
    """Send every call of a block through autocast, recomputation and offloading, as asked."""
    vars(block)["forward"] = _Placement(block, device, dtype, recompute, offloader).run


@contextmanager
def held_for_tuning(block: nn.Module) -> Iterator[None]:
    """Keep a placed block on its device and in FP32. What is changed in it meanwhile stays."""
    placement = _placement_of(block)
    with placement.resident():
        load_into_memory(block)
        block.to(placement.device, torch.float32)
        yield
    if placement.offloader:
        placement.offloader.forget()
        block.cpu()


@contextmanager
def visiting(block: nn.Module) -> Iterator[None]:
    """Copy an offloaded block to its device once, for many calls. Afterwards the copy is freed."""
    placement = _placement_of(block)
    is_offloaded = placement.offloader is not None
    with placement.resident(), ExitStack() as swaps:
        for module in block.modules() if is_offloaded else ():
            stores: list[Any] = [module._parameters, module._buffers]
            for store in stores:
                for name, tensor in list(store.items()):
                    if tensor is not None:
                        copy = loaded(tensor.detach()).to(placement.device)
                        copy = _at_working_precision(name, copy, placement.dtype)
                        swaps.enter_context(swapped(store, name, copy))
        yield


def _placement_of(block: nn.Module) -> "_Placement":
    placement: _Placement = vars(block)["forward"].__self__
    return placement


def _at_working_precision(name: str, tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Convert dense matrices as autocast would, and other floats but the latents to FP32."""
    attribute = name.rpartition(".")[2]
    if attribute in LATENTS or not tensor.is_floating_point():
        return tensor
    is_matrix = attribute == "weight" and tensor.ndim > 1
    return tensor.to(dtype if is_matrix else torch.float32)


class _Placement(nn.Module):
    """Its `run` stands in for a block's `forward`."""

    def __init__(
        self,
        block: nn.Module,
        device: torch.device,
        dtype: torch.dtype,
        recompute: bool,
        offloader: Offloader | None,
    ) -> None:
        super().__init__()
        self.block = block
        self.device = device
        self.dtype = dtype
        self.recompute = recompute
        self.offloader = offloader

    @contextmanager
    def resident(self) -> Iterator[None]:
        """Within this context, the block is neither offloaded nor recomputed."""
        with swapped(vars(self), "offloader", None), swapped(vars(self), "recompute", False):
            yield

    def run(self, *args: Any, **kwargs: Any) -> Any:
        # The keywords are bound here, since `checkpoint` has some of its own.
        call = partial(self._call, kwargs, count())
        if (self.recompute or self.offloader) and torch.is_grad_enabled():
            return checkpoint(call, *args, use_reentrant=False, preserve_rng_state=False)
        return call(*args)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        if self.dtype == torch.float32:
            return type(self.block).forward(self.block, *args, **kwargs)
        with torch.autocast(self.device.type, self.dtype, cache_enabled=False):
            output = type(self.block).forward(self.block, *args, **kwargs)
        return output.float() if isinstance(output, Tensor) else (output[0].float(), *output[1:])

    def _call(self, kwargs: dict[str, Any], call_numbers: Iterator[int], *args: Any) -> Any:
        if not self.offloader:
            return self.forward(*args, **kwargs)
        is_recomputation = next(call_numbers) > 0
        copies = self.offloader.take(self.block, backwards=is_recomputation)
        tensors = {
            f"block.{name}": _at_working_precision(name, copy, self.dtype)
            for name, copy in copies.items()
        }
        return torch.func.functional_call(self, tensors, args, kwargs)
