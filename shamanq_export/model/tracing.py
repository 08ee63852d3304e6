"""Learn from a forward pass how to call each block of a model on its own.

transformers gives each block masks, position embeddings and more beside the hidden states. We
record those arguments, so that no family needs code of its own.
"""

from collections import UserDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from shamanq_formats import ShamanQError

from .head import Head
from .hooks import StopForward, input_of, swapped
from .origin import Model
from .placement import device_of
from .structure import Structure

# What blocks hand on beside the hidden states, such as the keys and values that Gemma 4 shares.
SharedTensors = dict[str, Any]
LayerGroups = list[list[str]]  # the layers that share an input, in the order of the forward pass

TRIAL_TOKENS = 16
# An attribute that we set on a block: how many outputs follow its hidden states, or None if it
# returns a bare tensor.
_EXTRA_OUTPUTS = "_extra_outputs"
PASSES_MORE = "The model is not supported: its blocks pass more than hidden states to each other."


class Arguments(NamedTuple):
    """What a block is called with, after the hidden states."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class Block:
    index: int
    name: str
    module: nn.Module
    groups: LayerGroups
    arguments: Arguments  # all sequences are equally long and unpadded, so they share these
    arguments_for: Callable[[Tensor], Arguments] | None = None  # if they depend on the tokens

    def __call__(
        self, hidden: Tensor, ids: Tensor | None = None, shared: SharedTensors | None = None
    ) -> Tensor:
        """Run the block on hidden [tokens, d]. It may read from `shared`, and add to it."""
        args, kwargs = self.arguments
        if self.arguments_for:
            assert ids is not None
            args, kwargs = self.arguments_for(ids)
        kwargs = {
            key: shared if isinstance(value, UserDict) else value for key, value in kwargs.items()
        }
        return hidden_states_in(self.module(hidden[None], *args, **kwargs))[0]


@dataclass(frozen=True, slots=True, kw_only=True)
class Trace:
    """What one forward pass on a few tokens has shown."""

    ids: Tensor
    turns: list[int]  # the index of each block that was called, in their order
    groups: list[LayerGroups]  # by block
    last_output: Tensor


def run_model(model: Model, ids: Tensor) -> Tensor:
    """Return logits [all tokens, vocabulary] for ids [tokens] or [sequences, tokens]."""
    batch = torch.atleast_2d(ids).to(device_of(model))
    logits: Tensor = model(input_ids=batch, use_cache=False).logits.flatten(0, 1)
    return logits


def final_hidden(model: Model, ids: Tensor) -> Tensor:
    """Return the head's input [all tokens, d] for ids [tokens] or [sequences, tokens]."""
    return input_of(model.get_output_embeddings(), partial(run_model, model, ids))


def embed(model: Model, first: Block, ids: Tensor) -> Tensor:
    """Return the first block's input."""
    return input_of(first.module, partial(run_model, model, ids))


def after_blocks(model: Model, blocks: Sequence[Block], ids: Tensor, last: Tensor) -> Tensor:
    """Return the head's input, given the last block's output [tokens, d]."""
    with skipping(model, [block.name for block in blocks], lambda *_: last[None]):
        return final_hidden(model, ids)


def find_head(model: Model) -> Head:
    """Return the head with the scale and soft cap that the model applies, and check it."""
    layer = model.get_output_embeddings()
    inputs: list[Tensor] = []
    with layer.register_forward_pre_hook(lambda _, args: inputs.append(args[0].flatten(0, -2))):
        logits = run_model(model, torch.arange(2)).to(layer.weight.device)
    hidden = inputs[0]
    head = Head(layer.weight, layer.bias)
    cap = getattr(model.config, "final_logit_softcapping", None)
    uncapped = cap * torch.atanh(logits / cap) if cap else logits
    scale = float((uncapped / head(hidden)).nanmedian())
    head = replace(head, scale=1.0 if abs(scale - 1) < 1e-4 else scale, cap=cap)
    if not is_close(head(hidden), logits):
        raise ShamanQError("The model is not supported: it reworks its logits after the head.")
    return head


def capture_blocks(model: Model, structure: Structure, trace: Trace, ids: Tensor) -> list[Block]:
    """Return the blocks, ready to run on sequences as long as `ids`.

    As a check, the traced tokens go through them one by one, and must give what the model gave.
    """
    trial_blocks = _blocks_for(model, structure, trace.ids, trace.groups)
    hidden = embed(model, trial_blocks[0], trace.ids)
    shared = SharedTensors()
    for block in trial_blocks:
        hidden = block(hidden, trace.ids, shared)
    if not is_close(hidden, trace.last_output[0]):
        raise ShamanQError(PASSES_MORE)
    return _blocks_for(model, structure, ids, trace.groups)


def trace_layers(model: Model, structure: Structure, ids: Tensor) -> Trace:
    """Run the model once, and watch its blocks and layers."""
    turns: list[int] = []
    inputs: list[Tensor] = []  # that the layers of the running block have read
    calls: dict[str, list[tuple[int, int]]] = {}  # of each layer: the turn, and which input
    last_output: list[Any] = []

    def before_block(index: int, _module: nn.Module, args: tuple[Any, ...]) -> None:
        if not args or args[0].shape[:-1] != (1, len(ids)):
            raise ShamanQError(PASSES_MORE)
        turns.append(index)
        inputs.clear()

    def after_block(module: nn.Module, _args: object, output: Any) -> None:
        vars(module)[_EXTRA_OUTPUTS] = None if isinstance(output, Tensor) else len(output) - 1
        last_output[:] = [output]

    def before_layer(name: str, _module: nn.Module, args: tuple[Tensor, ...]) -> None:
        inputs.append(args[0])
        first_reading = next(place for place, other in enumerate(inputs) if other is args[0])
        calls.setdefault(name, []).append((len(turns) - 1, first_reading))

    with ExitStack() as hooks:
        for index, name in enumerate(structure.blocks):
            block = model.get_submodule(name)
            hooks.enter_context(block.register_forward_pre_hook(partial(before_block, index)))
            hooks.enter_context(block.register_forward_hook(after_block))
        for name in structure.layers:
            layer = model.get_submodule(name)
            hooks.enter_context(layer.register_forward_pre_hook(partial(before_layer, name)))
        final_hidden(model, ids)
    for name, layer in structure.layers.items():
        called_in = [turn for turn, _ in calls.get(name, [])]
        own_turns = {turn for turn in called_in if turns and turns[turn] == layer.block}
        if not called_in or len(own_turns) < len(called_in):
            raise ShamanQError(
                f"The model is not supported: it calls {name} {len(called_in)} times in one pass."
            )
    by_inputs: dict[tuple[tuple[int, int], ...], list[str]] = {}
    for name, its_calls in calls.items():
        by_inputs.setdefault(tuple(its_calls), []).append(name)
    groups: list[LayerGroups] = [[] for _ in structure.blocks]
    for names in by_inputs.values():
        groups[structure.layers[names[0]].block].append(names)
    return Trace(ids=ids, turns=turns, groups=groups, last_output=hidden_states_in(last_output[0]))


def _blocks_for(
    model: Model, structure: Structure, ids: Tensor, groups: list[LayerGroups]
) -> list[Block]:
    calls = _record_arguments(model, structure.blocks, ids)
    calls_on_other_tokens = _record_arguments(model, structure.blocks, ids.roll(1))
    blocks = []
    for index, name in enumerate(structure.blocks):
        tensors = tensors_in(calls[index])
        other_tensors = tensors_in(calls_on_other_tokens[index])
        depends_on_tokens = not all(map(torch.equal, tensors, other_tensors))
        record_again = partial(_arguments_of_last, model, structure.blocks[: index + 1])
        block = Block(
            index=index,
            name=name,
            module=model.get_submodule(name),
            groups=groups[index],
            arguments=calls[index],
            arguments_for=record_again if depends_on_tokens else None,
        )
        blocks.append(block)
    return blocks


def _record_arguments(model: Model, blocks: Sequence[str], ids: Tensor) -> list[Arguments]:
    """Return each block's arguments. The blocks themselves are skipped, so this costs little."""
    calls: list[Arguments] = []

    def record(hidden: Tensor, arguments: Arguments) -> Tensor:
        calls.append(arguments)
        if len(calls) == len(blocks):
            raise StopForward
        return hidden

    with skipping(model, blocks, record), suppress(StopForward):
        run_model(model, ids)
    return calls


def _arguments_of_last(model: Model, blocks: Sequence[str], ids: Tensor) -> Arguments:
    return _record_arguments(model, blocks, ids)[-1]


@contextmanager
def skipping(
    model: Model, blocks: Sequence[str], stand_in: Callable[[Tensor, Arguments], Tensor]
) -> Iterator[None]:
    """Call `stand_in` in place of each block, and return its result in the block's own form."""

    def forward(module: nn.Module, hidden: Tensor, *args: Any, **kwargs: Any) -> Any:
        output = stand_in(hidden, Arguments(args, kwargs))
        extra_outputs = vars(module)[_EXTRA_OUTPUTS]
        return output if extra_outputs is None else (output, *[None] * extra_outputs)

    with ExitStack() as swaps:
        for name in blocks:
            module = model.get_submodule(name)
            swaps.enter_context(swapped(vars(module), "forward", partial(forward, module)))
        yield


def tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, tuple | list | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [tensor for part in parts for tensor in tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def hidden_states_in(output: Tensor | tuple[Tensor, ...]) -> Tensor:
    return output if isinstance(output, Tensor) else output[0]


def is_close(actual: Tensor, expected: Tensor) -> bool:
    return bool((actual - expected).norm() <= 1e-3 * expected.norm())
