"""Run parts of a model: up to a module, or one block with the arguments that the model gave it."""

from collections import Counter, UserDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn

from shamanq_formats import ShamanQError

from ..method.head import Head
from .placement import device_of
from .structure import Structure
from .teacher import Model

_Arguments = tuple[tuple[Any, ...], dict[str, Any]]

_TRIAL_TOKENS = 16
_OTHER_OUTPUTS = "_other_outputs"  # noted on a block: how many follow its hidden states, if any
_PASSES_MORE = "The model is not supported: its blocks pass more than hidden states to each other."


class _Reached(Exception):  # noqa: N818 - it ends a forward pass early, and is no error
    pass


def input_of(module: nn.Module, run: Callable[[], object]) -> Tensor:
    """Call `run` as far as `module`, and return what that was given, as [tokens, d]."""
    x: Tensor = call_of(module, run)[0]
    return x.flatten(0, -2)


def call_of(module: nn.Module, run: Callable[[], object]) -> tuple[Any, ...]:
    seen: list[tuple[Any, ...]] = []

    def stop(_module: nn.Module, args: tuple[Any, ...]) -> None:
        seen.append(args)
        raise _Reached

    with module.register_forward_pre_hook(stop, prepend=True):
        try:
            run()
        except _Reached:
            return seen.pop()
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
    layer, inputs = model.get_output_embeddings(), list[Tensor]()
    with layer.register_forward_pre_hook(lambda _, args: inputs.append(args[0].flatten(0, -2))):
        logits = run_model(model, torch.arange(2)).to(layer.weight.device)
    hidden, head = inputs[0], Head(layer.weight, layer.bias)
    cap = getattr(model.config, "final_logit_softcapping", None)
    uncapped = cap * torch.atanh(logits / cap) if cap else logits
    scale = float((uncapped / head(hidden)).nanmedian())
    head = replace(head, scale=1.0 if abs(scale - 1) < 1e-4 else scale, cap=cap)
    if not _close(head(hidden), logits):
        raise ShamanQError("The model is not supported: it reworks its logits after the head.")
    return head


Shared = dict[str, Any]  # what blocks hand on beside their output, such as keys and values


@dataclass(frozen=True, slots=True)
class Block:
    index: int
    name: str
    module: nn.Module
    args: tuple[Any, ...]  # after the hidden states
    kwargs: dict[str, Any]
    groups: list[list[str]]  # layers that share an input, in the order of the forward pass
    arguments_for: Callable[[Tensor], _Arguments] | None = None  # if they depend on the tokens

    def __call__(
        self, hidden: Tensor, ids: Tensor | None = None, shared: Shared | None = None
    ) -> Tensor:
        """[tokens, d] → [tokens, d]. The block may read from `shared`, and add to it."""
        args, kwargs = self.args, self.kwargs
        if self.arguments_for:
            assert ids is not None
            args, kwargs = self.arguments_for(ids)
        kwargs = {k: shared if isinstance(v, UserDict) else v for k, v in kwargs.items()}
        return _first(self.module(hidden[None], *args, **kwargs))[0]


def capture_blocks(model: Model, structure: Structure, ids: Tensor) -> list[Block]:
    """Find each block's arguments. Windows are equally long and unpadded, so most share them.

    A few tokens are then taken through the blocks by hand, and must give what the model gives.
    """
    few = ids[:_TRIAL_TOKENS]
    groups, output = watch(model, structure, few)
    trial = _blocks_for(model, structure, few, groups)
    hidden, shared = embed(model, trial[0], few), Shared()
    for block in trial:
        hidden = block(hidden, few, shared)
    if not _close(hidden, output[0]):
        raise ShamanQError(_PASSES_MORE)
    return _blocks_for(model, structure, ids, groups)


def _blocks_for(
    model: Model, structure: Structure, ids: Tensor, groups: list[list[list[str]]]
) -> list[Block]:
    calls, others = (_arguments_of(model, structure.blocks, x) for x in (ids, ids.roll(1)))
    blocks = []
    for index, name in enumerate(structure.blocks):
        varies = not all(map(torch.equal, _tensors_in(calls[index]), _tensors_in(others[index])))
        arguments_for = partial(_last_arguments, model, structure.blocks[: index + 1])
        block = Block(index, name, model.get_submodule(name), *calls[index], groups[index])
        blocks.append(replace(block, arguments_for=arguments_for) if varies else block)
    return blocks


def watch(model: Model, structure: Structure, ids: Tensor) -> tuple[list[list[list[str]]], Tensor]:
    """Return each block's groups of layers, and the last block's output."""
    groups: list[list[list[str]]] = [[] for _ in structure.blocks]
    inputs: list[Tensor] = []  # of the groups of the running block
    outputs: list[Any] = []

    def on_block(_: nn.Module, args: tuple[Any, ...]) -> None:
        if not args or args[0].shape[:-1] != (1, len(ids)):
            raise ShamanQError(_PASSES_MORE)
        inputs.clear()

    def on_output(module: nn.Module, _: object, output: Any) -> None:
        vars(module)[_OTHER_OUTPUTS] = None if isinstance(output, Tensor) else len(output) - 1
        outputs[:] = [output]

    def on_layer(name: str, _: nn.Module, args: tuple[Tensor, ...]) -> None:
        own = groups[structure.layers[name].block]
        for group, seen in zip(own, inputs, strict=False):
            if seen is args[0]:
                group.append(name)
                return
        own.append([name])
        inputs.append(args[0])

    with ExitStack() as hooks:
        for module in _modules(model, structure.blocks).values():
            hooks.enter_context(module.register_forward_pre_hook(on_block))
            hooks.enter_context(module.register_forward_hook(on_output))
        for name, module in _modules(model, structure.layers).items():
            hooks.enter_context(module.register_forward_pre_hook(partial(on_layer, name)))
        final_hidden(model, ids)
    called = Counter(name for block in groups for group in block for name in group)
    if odd := [name for name in structure.layers if called[name] != 1]:
        raise ShamanQError(
            f"The model is not supported: it calls {odd[0]} {called[odd[0]]} times in one pass."
        )
    return groups, _first(outputs[0])


def embed(model: Model, first: Block, ids: Tensor) -> Tensor:
    return input_of(first.module, partial(run_model, model, ids))


def after_blocks(model: Model, blocks: Sequence[str], ids: Tensor, last: Tensor) -> Tensor:
    """Return the head's input, given the last block's output [tokens, d]."""
    with _skipping(model, blocks, lambda *_: last[None]):
        return final_hidden(model, ids)


def _arguments_of(model: Model, blocks: Sequence[str], ids: Tensor) -> list[_Arguments]:
    """The blocks are skipped, so this costs little."""
    seen: list[_Arguments] = []

    def note(hidden: Tensor, arguments: _Arguments) -> Tensor:
        seen.append(arguments)
        if len(seen) == len(blocks):
            raise _Reached
        return hidden

    with _skipping(model, blocks, note), suppress(_Reached):
        run_model(model, ids)
    return seen


def _last_arguments(model: Model, blocks: Sequence[str], ids: Tensor) -> _Arguments:
    return _arguments_of(model, blocks, ids)[-1]


@contextmanager
def _skipping(
    model: Model, blocks: Sequence[str], stand_in: Callable[[Tensor, _Arguments], Tensor]
) -> Iterator[None]:
    """Have `stand_in` give each block's output, in the form in which the block gives it."""

    def forward(module: nn.Module, hidden: Tensor, *args: Any, **kwargs: Any) -> Any:
        output, others = stand_in(hidden, (args, kwargs)), vars(module)[_OTHER_OUTPUTS]
        return output if others is None else (output, *[None] * others)

    with ExitStack() as patches:
        for module in _modules(model, blocks).values():
            patches.enter_context(patch.dict(vars(module), forward=partial(forward, module)))
        yield


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, tuple | list | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [tensor for part in parts for tensor in _tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def _modules(model: Model, names: Iterable[str]) -> dict[str, nn.Module]:
    return {name: model.get_submodule(name) for name in names}


def _first(output: Tensor | tuple[Tensor, ...]) -> Tensor:
    return output if isinstance(output, Tensor) else output[0]


def _close(found: Tensor, wanted: Tensor) -> bool:
    return bool((found - wanted).norm() <= 1e-3 * wanted.norm())
