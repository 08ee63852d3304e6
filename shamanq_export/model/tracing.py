"""Learn from a forward pass how to call each block of a model on its own.

transformers gives each block masks, position embeddings and more beside the hidden states. We
record those arguments, so that no family needs code of its own.
"""

from collections import Counter, UserDict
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

_TRIAL_TOKENS = 16
# An attribute that we set on a block: how many outputs follow its hidden states, or None if it
# returns a bare tensor.
_EXTRA_OUTPUTS = "_extra_outputs"
_PASSES_MORE = "The model is not supported: its blocks pass more than hidden states to each other."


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
        return _hidden_states_in(self.module(hidden[None], *args, **kwargs))[0]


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
    with _skipping(model, [block.name for block in blocks], lambda *_: last[None]):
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
    if not _is_close(head(hidden), logits):
        raise ShamanQError("The model is not supported: it reworks its logits after the head.")
    return head


def capture_blocks(model: Model, structure: Structure, ids: Tensor) -> list[Block]:
    """Return the blocks, ready to run on sequences as long as `ids`.

    As a check, a few tokens go through the blocks one by one, and must give what the model gives.
    """
    trial_ids = ids[:_TRIAL_TOKENS]
    groups, expected = trace_layers(model, structure, trial_ids)
    trial_blocks = _blocks_for(model, structure, trial_ids, groups)
    hidden = embed(model, trial_blocks[0], trial_ids)
    shared = SharedTensors()
    for block in trial_blocks:
        hidden = block(hidden, trial_ids, shared)
    if not _is_close(hidden, expected[0]):
        raise ShamanQError(_PASSES_MORE)
    return _blocks_for(model, structure, ids, groups)


def trace_layers(
    model: Model, structure: Structure, ids: Tensor
) -> tuple[list[LayerGroups], Tensor]:
    """Run the model once. Return each block's groups of layers, and the last block's output."""
    groups: list[LayerGroups] = [[] for _ in structure.blocks]
    group_inputs: list[Tensor] = []  # of the block that is running
    last_output: list[Any] = []

    def before_block(_module: nn.Module, args: tuple[Any, ...]) -> None:
        if not args or args[0].shape[:-1] != (1, len(ids)):
            raise ShamanQError(_PASSES_MORE)
        group_inputs.clear()

    def after_block(module: nn.Module, _args: object, output: Any) -> None:
        vars(module)[_EXTRA_OUTPUTS] = None if isinstance(output, Tensor) else len(output) - 1
        last_output[:] = [output]

    def before_layer(name: str, _module: nn.Module, args: tuple[Tensor, ...]) -> None:
        block_groups = groups[structure.layers[name].block]
        for group, group_input in zip(block_groups, group_inputs, strict=False):
            if group_input is args[0]:
                group.append(name)
                return
        block_groups.append([name])
        group_inputs.append(args[0])

    with ExitStack() as hooks:
        for name in structure.blocks:
            block = model.get_submodule(name)
            hooks.enter_context(block.register_forward_pre_hook(before_block))
            hooks.enter_context(block.register_forward_hook(after_block))
        for name in structure.layers:
            layer = model.get_submodule(name)
            hooks.enter_context(layer.register_forward_pre_hook(partial(before_layer, name)))
        final_hidden(model, ids)
    calls = Counter(name for block_groups in groups for group in block_groups for name in group)
    for name in structure.layers:
        if calls[name] != 1:
            raise ShamanQError(
                f"The model is not supported: it calls {name} {calls[name]} times in one pass."
            )
    return groups, _hidden_states_in(last_output[0])


def _blocks_for(
    model: Model, structure: Structure, ids: Tensor, groups: list[LayerGroups]
) -> list[Block]:
    calls = _record_arguments(model, structure.blocks, ids)
    calls_on_other_tokens = _record_arguments(model, structure.blocks, ids.roll(1))
    blocks = []
    for index, name in enumerate(structure.blocks):
        tensors = _tensors_in(calls[index])
        other_tensors = _tensors_in(calls_on_other_tokens[index])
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

    with _skipping(model, blocks, record), suppress(StopForward):
        run_model(model, ids)
    return calls


def _arguments_of_last(model: Model, blocks: Sequence[str], ids: Tensor) -> Arguments:
    return _record_arguments(model, blocks, ids)[-1]


@contextmanager
def _skipping(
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


def _tensors_in(value: Any) -> list[Tensor]:
    if isinstance(value, tuple | list | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [tensor for part in parts for tensor in _tensors_in(part)]
    return [value] if isinstance(value, Tensor) else []


def _hidden_states_in(output: Tensor | tuple[Tensor, ...]) -> Tensor:
    return output if isinstance(output, Tensor) else output[0]


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    return bool((actual - expected).norm() <= 1e-3 * expected.norm())
