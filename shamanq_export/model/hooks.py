"""Look into a model while it runs, and change parts of it for a while."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from shamanq_formats import ShamanQError

from .origin import Model

# Takes a layer's inputs x [tokens, n] and output gradients δ [tokens, m]. For a stack of experts,
# it also takes the number of tokens that each expert got.
GradientWatcher = Callable[..., None]


class StopForward(Exception):  # noqa: N818 - it ends a forward pass early, and is no error
    pass


def input_of(module: nn.Module, run: Callable[[], object]) -> Tensor:
    """Call `run` until it reaches `module`, and return that module's input as [tokens, d]."""
    inputs: Tensor = arguments_of(module, run)[0]
    return inputs.flatten(0, -2)


def arguments_of(module: nn.Module, run: Callable[[], object]) -> tuple[Any, ...]:
    """Call `run` until it reaches `module`, and return that module's positional arguments."""
    seen: list[tuple[Any, ...]] = []

    def stop(_module: nn.Module, args: tuple[Any, ...]) -> None:
        seen.append(args)
        raise StopForward

    with module.register_forward_pre_hook(stop, prepend=True):
        try:
            run()
        except StopForward:
            return seen.pop()
    raise ShamanQError(f"The model is not supported: it never calls its {type(module).__name__}.")


@contextmanager
def recording_outputs(model: Model, layers: Sequence[str]) -> Iterator[dict[str, Tensor]]:
    """Yield a dictionary that gets the latest output of each layer, in FP32 and as [tokens, d]."""
    outputs: dict[str, Tensor] = {}

    def keep(name: str, _module: nn.Module, _args: object, output: Tensor) -> None:
        outputs[name] = output.flatten(0, -2).to(torch.float32, copy=True)

    with ExitStack() as hooks:
        for name in layers:
            layer = model.get_submodule(name)
            hooks.enter_context(layer.register_forward_hook(partial(keep, name)))
        yield outputs


@contextmanager
def watching_gradients(model: Model, watchers: Mapping[str, GradientWatcher]) -> Iterator[None]:
    """Call each layer's watcher when the backward pass reaches that layer."""

    def on_forward(
        watch: GradientWatcher, _module: nn.Module, args: tuple[Tensor, ...], output: Tensor
    ) -> Tensor:
        inputs = args[0].detach().flatten(0, -2)
        routing = args[1:]
        output.requires_grad_()
        output.register_hook(lambda gradient: watch(inputs, gradient.flatten(0, -2), *routing))
        return output.clone()  # the model may change it in place

    with ExitStack() as hooks:
        for name, watch in watchers.items():
            layer = model.get_submodule(name)
            hooks.enter_context(layer.register_forward_hook(partial(on_forward, watch)))
        yield


@contextmanager
def swapped(mapping: MutableMapping[str, Any], key: str, value: Any) -> Iterator[None]:
    """Set one entry of a mapping, and put back afterwards what was there."""
    was_present = key in mapping
    original = mapping.get(key)
    mapping[key] = value
    try:
        yield
    finally:
        if was_present:
            mapping[key] = original
        else:
            del mapping[key]


@contextmanager
def with_weights(model: Model, weights: Mapping[str, Tensor]) -> Iterator[None]:
    """Give the named modules other weights within this context."""
    with ExitStack() as swaps:
        for name, weight in weights.items():
            swaps.enter_context(swapped(model.get_submodule(name)._parameters, "weight", weight))
        yield


@contextmanager
def with_modules(model: Model, modules: Mapping[str, nn.Module]) -> Iterator[None]:
    """Put other modules under these names within this context."""
    with ExitStack() as swaps:
        for name, module in modules.items():
            parent, _, child = name.rpartition(".")
            swaps.enter_context(swapped(model.get_submodule(parent)._modules, child, module))
        yield
