"""Run parts of a model: up to a module, or one block with the arguments that the model gave it."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from shamanq_formats import ShamanQError

from ..method.head import Head
from .placement import device_of
from .structure import Structure
from .teacher import Model


class _Reached(Exception):  # noqa: N818 - it ends a forward pass early, and is no error
    pass


def input_of(module: nn.Module, run: Callable[[], object]) -> Tensor:
    """Call `run` as far as `module`, and return what that was given, as [tokens, d]."""
    seen: list[Tensor] = []

    def stop(_module: nn.Module, args: tuple[Tensor, ...]) -> None:
        seen.append(args[0])
        raise _Reached

    with module.register_forward_pre_hook(stop):
        try:
            run()
        except _Reached:
            return seen.pop().flatten(0, -2)
    raise ShamanQError(f"The model is not supported: it never calls its {type(module).__name__}.")


def run_model(model: Model, ids: Tensor) -> Tensor:
    """ids [tokens] or [windows, tokens] → logits [all tokens, vocabulary]"""
    batch = torch.atleast_2d(ids).to(device_of(model))
    logits: Tensor = model(input_ids=batch, use_cache=False).logits.flatten(0, 1)
    return logits


def final_hidden(model: Model, ids: Tensor) -> Tensor:
    """ids [tokens] or [windows, tokens] → the head's input [all tokens, d]"""
    return input_of(model.get_output_embeddings(), partial(run_model, model, ids))


def find_head(model: Model) -> Head:
    """The head with whatever scale and soft cap the model applies, checked against the model."""
    layer, ids = model.get_output_embeddings(), torch.arange(2)
    hidden, logits = final_hidden(model, ids), run_model(model, ids)
    head = Head(layer.weight, layer.bias)
    cap = getattr(model.config, "final_logit_softcapping", None)
    uncapped = cap * torch.atanh(logits / cap) if cap else logits
    scale = float((uncapped / head(hidden)).nanmedian())
    head = replace(head, scale=1.0 if abs(scale - 1) < 1e-4 else scale, cap=cap)
    if not _close(head(hidden), logits):
        raise ShamanQError("The model is not supported: it reworks its logits after the head.")
    return head


@dataclass(frozen=True, slots=True)
class Block:
    index: int
    name: str
    module: nn.Module
    args: tuple[Any, ...]  # after the hidden states
    kwargs: dict[str, Any]
    groups: list[list[str]]  # layers that share an input, in the order of the forward pass

    def __call__(self, hidden: Tensor) -> Tensor:
        """[tokens, d] → [tokens, d]"""
        return _first(self.module(hidden[None], *self.args, **self.kwargs))[0]


def capture_blocks(model: Model, structure: Structure, ids: Tensor) -> list[Block]:
    """Watch one forward pass. Windows are equally long and unpadded, so they share arguments."""
    calls: dict[str, tuple[tuple[Any, ...], dict[str, Any]]] = {}
    groups: list[list[list[str]]] = [[] for _ in structure.blocks]
    inputs: list[Tensor] = []  # of the groups of the running block

    def on_block(name: str, _: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        calls[name] = args[1:], dict(kwargs)
        inputs.clear()

    def on_layer(name: str, _: nn.Module, args: tuple[Tensor, ...]) -> None:
        own = groups[structure.layers[name].block]
        for group, seen in zip(own, inputs, strict=False):
            if seen is args[0]:
                group.append(name)
                return
        own.append([name])
        inputs.append(args[0])

    with ExitStack() as hooks:
        for name, module in _modules(model, structure.blocks).items():
            hook = partial(on_block, name)
            hooks.enter_context(module.register_forward_pre_hook(hook, with_kwargs=True))
        for name, module in _modules(model, structure.layers).items():
            hooks.enter_context(module.register_forward_pre_hook(partial(on_layer, name)))
        final_hidden(model, ids)
    called = sorted(name for block in groups for group in block for name in group)
    if called != sorted(structure.layers):
        raise ShamanQError("The model is not supported: it does not call each linear layer once.")
    blocks = [
        Block(index, name, model.get_submodule(name), *calls[name], groups[index])
        for index, name in enumerate(structure.blocks)
    ]
    _check_replay(model, blocks, ids.roll(1))
    return blocks


def embed(model: Model, first: Block, ids: Tensor) -> Tensor:
    return input_of(first.module, partial(run_model, model, ids))


def _check_replay(model: Model, blocks: list[Block], ids: Tensor) -> None:
    """On other tokens than were watched, the chained blocks must give the model's own states."""
    outputs: list[Tensor] = []
    with blocks[-1].module.register_forward_hook(lambda _, __, out: outputs.append(_first(out))):
        final_hidden(model, ids)
    hidden = embed(model, blocks[0], ids)
    for block in blocks:
        hidden = block(hidden)
    if not _close(hidden, outputs[0][0]):
        raise ShamanQError(
            "The model is not supported: its blocks pass more than hidden states to each other."
        )


def _modules(model: Model, names: Iterable[str]) -> dict[str, nn.Module]:
    return {name: model.get_submodule(name) for name in names}


def _first(output: Tensor | tuple[Tensor, ...]) -> Tensor:
    return output if isinstance(output, Tensor) else output[0]


def _close(found: Tensor, wanted: Tensor) -> bool:
    return bool((found - wanted).norm() <= 1e-3 * wanted.norm())
