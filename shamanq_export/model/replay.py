"""Run a model one block at a time, though its blocks do not simply follow each other.

Some models call a block several times, or mix the outputs of many blocks into the next one's
arguments. Each call of a block is a *turn*. We keep the output of every turn, and get the next
turn's arguments by running the model's own code again, with those outputs in place of the blocks.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor

from shamanq_formats import ShamanQError

from .activations import Activations
from .hooks import StopForward
from .origin import Model
from .placement import device_of
from .structure import Structure
from .tracing import (
    PASSES_MORE,
    Arguments,
    Block,
    Trace,
    final_hidden,
    hidden_states_in,
    is_close,
    run_model,
    skipping,
    tensors_in,
)


def needs_replay(model: Model, structure: Structure, trace: Trace) -> bool:
    """Say whether any block repeats, or gets more of earlier blocks than the last one's output."""
    if trace.turns != list(range(len(structure.blocks))):
        return True

    def calls_with_outputs_from(first: int) -> list[list[Tensor]]:
        calls: list[list[Tensor]] = []

        def record(hidden: Tensor, arguments: Arguments) -> Tensor:
            calls.append([hidden, *tensors_in(arguments)])
            if len(calls) == len(structure.blocks):
                raise StopForward
            return torch.full_like(hidden, first + len(calls))

        with skipping(model, structure.blocks, record), suppress(StopForward):
            run_model(model, trace.ids)
        return calls

    pairs = zip(calls_with_outputs_from(0), calls_with_outputs_from(1), strict=True)
    for turn, ((hidden, *arguments), (_, *other_arguments)) in enumerate(pairs):
        is_changed_between_blocks = turn > 0 and bool((hidden != turn).any())
        if is_changed_between_blocks or not all(map(torch.equal, arguments, other_arguments)):
            return True
    return False


def replayed_blocks(model: Model, structure: Structure, trace: Trace) -> list[Block]:
    """Return the blocks. As a check, their turns must give what the model gives."""
    blocks = [
        Block(
            index=index,
            name=name,
            module=model.get_submodule(name),
            groups=trace.groups[index],
            arguments=Arguments((), {}),
        )
        for index, name in enumerate(structure.blocks)
    ]
    outputs: list[Tensor] = []
    for index in trace.turns:
        outputs.append(_next_output(model, blocks, blocks[index], trace.ids, outputs))
    if not is_close(outputs[-1], trace.last_output[0]):
        raise ShamanQError(PASSES_MORE)
    return blocks


class ReplayedStream:
    """Does the work of a `ReversibleStream`. Every turn's outputs and gradients lie on disk."""

    def __init__(
        self, model: Model, blocks: Sequence[Block], sequences: Tensor, folder: Path
    ) -> None:
        self._model = model
        self._blocks = blocks
        self._sequences = sequences
        self._folder = folder
        self._turns_done: dict[int, int] = {}  # by sequence. A backward pass undoes them
        self._with_gradients: set[tuple[int, int]] = set()  # of a turn and a sequence

    def embed(self, indices: Iterable[int]) -> None:
        self._turns_done |= dict.fromkeys(indices, 0)

    def advance(self, block: Block, indices: Iterable[int]) -> None:
        for index in indices:
            earlier = self._outputs(index)
            output = _next_output(self._model, self._blocks, block, self._sequences[index], earlier)
            self._stored("outputs", len(earlier))[index] = output
            self._turns_done[index] += 1

    def final_state(self, index: int) -> Tensor:
        return self._head_input(index, self._outputs(index))

    def backward_from_loss(self, index: int, loss_backward: Callable[[Tensor], None]) -> None:
        leaves = [output.requires_grad_() for output in self._outputs(index)]
        with torch.enable_grad():
            loss_backward(self._head_input(index, leaves))
        self._add_gradients(index, leaves)

    def backward(self, block: Block, index: int) -> None:
        """Undo a sequence's last turn, and add to the gradients of all that it read."""
        self._turns_done[index] -= 1
        leaves = [output.requires_grad_() for output in self._outputs(index)]
        with torch.enable_grad():
            output = _next_output(self._model, self._blocks, block, self._sequences[index], leaves)
        torch.autograd.backward(output, self._gradient(len(leaves), index, like=output))
        self._add_gradients(index, leaves)

    def _head_input(self, index: int, outputs: Sequence[Tensor]) -> Tensor:
        kept = iter(outputs)
        names = [block.name for block in self._blocks]
        with skipping(self._model, names, lambda *_: next(kept)[None]):
            return final_hidden(self._model, self._sequences[index])

    def _outputs(self, index: int) -> list[Tensor]:
        return [self._stored("outputs", turn)[index] for turn in range(self._turns_done[index])]

    def _gradient(self, turn: int, index: int, like: Tensor) -> Tensor:
        if (turn, index) in self._with_gradients:
            return self._stored("gradients", turn)[index]
        return torch.zeros_like(like)

    def _add_gradients(self, index: int, leaves: Sequence[Tensor]) -> None:
        for turn, leaf in enumerate(leaves):
            if leaf.grad is not None:
                total = self._gradient(turn, index, like=leaf) + leaf.grad
                self._stored("gradients", turn)[index] = total
                self._with_gradients.add((turn, index))

    def _stored(self, kind: str, turn: int) -> Activations:
        return Activations(self._folder / kind / str(turn), device_of(self._model))


def _next_output(
    model: Model, blocks: Sequence[Block], block: Block, ids: Tensor, earlier: Sequence[Tensor]
) -> Tensor:
    """Run the turn that follows the `earlier` outputs [tokens, d], and which is of `block`."""
    calls: list[tuple[Tensor, Arguments]] = []

    def replay(hidden: Tensor, arguments: Arguments) -> Tensor:
        calls.append((hidden, arguments))
        if len(calls) > len(earlier):
            raise StopForward
        return earlier[len(calls) - 1][None]

    with skipping(model, [one.name for one in blocks], replay), suppress(StopForward):
        run_model(model, ids)
    hidden, (args, kwargs) = calls[-1]
    return hidden_states_in(block.module(hidden, *args, **kwargs))[0]
