"""Take sequences through a model one block at a time, forwards and backwards.

Only the block that is running needs to be in memory. The others may stay in the checkpoint.
"""

import tempfile
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path

import torch
from torch import Tensor

from .activations import Activations, StoredSharedTensors
from .origin import Model
from .placement import device_of, dtype_of, visiting
from .replay import ReplayedStream, needs_replay, replayed_blocks
from .structure import Structure
from .tracing import (
    TRIAL_TOKENS,
    Block,
    SharedTensors,
    after_blocks,
    capture_blocks,
    embed,
    find_head,
    trace_layers,
)

# Returns a context within which a block is changed, such as by quantized layers.
BlockChange = Callable[[Block], AbstractContextManager[object]]


class BlockRunner:
    """A placed model, cut into the embedding, the blocks and the head."""

    def __init__(self, model: Model, structure: Structure, seq_len: int) -> None:
        """Trace the model for sequences of `seq_len` tokens. Refuse one that cannot be cut so."""
        self.model = model
        self.device = device_of(model)
        ids = torch.arange(seq_len) % model.config.vocab_size
        trace = trace_layers(model, structure, ids[:TRIAL_TOKENS])
        self._is_replayed = needs_replay(model, structure, trace)
        if self._is_replayed:
            self.blocks = replayed_blocks(model, structure, trace)
        else:
            self.blocks = capture_blocks(model, structure, trace, ids)
        self.turns = [self.blocks[index] for index in trace.turns]  # a looped model repeats some
        self.head = find_head(model)
        self.dtype = dtype_of(self.blocks[0].module)  # that the blocks compute in

    def reversible_stream(
        self, sequences: Tensor, folder: Path
    ) -> "ReversibleStream | ReplayedStream":
        if self._is_replayed:
            return ReplayedStream(self.model, self.blocks, sequences, folder)
        return ReversibleStream(self, sequences, folder)

    @torch.no_grad()
    def final_states(
        self,
        sequences: Tensor,
        changed: BlockChange = lambda _: nullcontext(),
        after_block: Callable[[], None] = lambda: None,
    ) -> list[Tensor]:
        """Return the head's input for each of a few sequences. A block is read once a turn."""
        indices = range(len(sequences))
        with ExitStack() as cleanup:
            stream: ResidualStream | ReplayedStream = ResidualStream(self, sequences)
            if self._is_replayed:
                folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
                stream = ReplayedStream(self.model, self.blocks, sequences, folder)
            stream.embed(indices)
            for block in self.turns:
                with changed(block), visiting(block.module):
                    stream.advance(block, indices)
                after_block()
            return [stream.final_state(index) for index in indices]


class ResidualStream:
    """The hidden states of some sequences, as they stand between two blocks.

    With a `folder`, they lie on disk, where every process of the run can read them.
    """

    def __init__(self, runner: BlockRunner, sequences: Tensor, folder: Path | None = None) -> None:
        self.sequences = sequences
        self.states: Activations | dict[int, Tensor] = {}
        self._shared: StoredSharedTensors | dict[int, SharedTensors] = {}
        self._runner = runner
        if folder:
            self.states = Activations(folder, runner.device)
            self._shared = StoredSharedTensors(folder, runner.device)

    def embed(self, indices: Iterable[int]) -> None:
        """Start these sequences, before the first block."""
        runner = self._runner
        for index in indices:
            self.states[index] = embed(runner.model, runner.blocks[0], self.sequences[index])
            self._shared[index] = {}

    def output_of(self, block: Block, index: int) -> Tensor:
        """Return a block's output for one sequence. The residual stream stays where it is."""
        return block(self.states[index], self.sequences[index], dict(self._shared[index]))

    def advance(self, block: Block, indices: Iterable[int]) -> None:
        """Move these sequences past a block."""
        outputs = self._states_after(block)
        for index in indices:
            before = self._shared[index]
            shared = dict(before)
            outputs[index] = block(self.states[index], self.sequences[index], shared)
            if any(tensors is not before.get(key) for key, tensors in shared.items()):
                self._shared[index] = shared
        self.states = outputs

    def final_state(self, index: int) -> Tensor:
        """Return the head's input, once the sequence has passed every block."""
        return self.head_input(index, self.states[index])

    def head_input(self, index: int, last: Tensor) -> Tensor:
        """Apply what follows the blocks, such as the final norm, to the last block's output."""
        return after_blocks(self._runner.model, self._runner.blocks, self.sequences[index], last)

    def _states_after(self, block: Block) -> Activations | dict[int, Tensor]:
        """Return where a block's outputs go. Here they replace its inputs."""
        return self.states


class ReversibleStream(ResidualStream):
    """A residual stream that keeps every block's input on disk, for a backward pass.

    Each block runs again when its gradients are due, so no graph spans more than one block. Shared
    tensors stay in memory, where they collect the gradients of the blocks that read them.
    """

    def __init__(self, runner: BlockRunner, sequences: Tensor, folder: Path) -> None:
        super().__init__(runner, sequences)
        self._folder = folder
        self._gradients = Activations(folder / "gradients", runner.device)
        self.states = self._inputs_of(0)

    def backward_from_loss(self, index: int, loss_backward: Callable[[Tensor], None]) -> None:
        """Begin a sequence's backward pass. `loss_backward` gets the head's input."""
        last = self.states[index].requires_grad_()
        with torch.enable_grad():
            loss_backward(self.head_input(index, last))
        self._keep_gradient(index, last)

    def backward(self, block: Block, index: int) -> None:
        """Take a sequence's gradient back through a block. The first passes it to the embedding."""
        ids = self.sequences[index]
        inputs = self._inputs_of(block.index)[index].requires_grad_()
        kept = self._shared[index]
        shared = {
            key: tuple(tensor.requires_grad_() for tensor in tensors)
            for key, tensors in kept.items()
        }
        with torch.enable_grad():
            outputs = [block(inputs, ids, shared)]
            embedded = embed(self._runner.model, block, ids) if block.index == 0 else None
        gradients = [self._gradients[index]]
        for key, old_tensors in kept.items():
            for old, new in zip(old_tensors, shared[key], strict=True):
                is_made_by_this_block = new is not old
                if is_made_by_this_block and old.grad is not None:
                    outputs.append(new)
                    gradients.append(old.grad)
        torch.autograd.backward(outputs, gradients)
        self._keep_gradient(index, inputs)
        if embedded is not None and embedded.requires_grad:
            torch.autograd.backward(embedded, inputs.grad)

    def _states_after(self, block: Block) -> Activations:
        return self._inputs_of(block.index + 1)

    def _inputs_of(self, block_index: int) -> Activations:
        runner = self._runner
        return Activations(self._folder / str(block_index), runner.device, runner.dtype)

    def _keep_gradient(self, index: int, leaf: Tensor) -> None:
        assert leaf.grad is not None
        self._gradients[index] = leaf.grad
