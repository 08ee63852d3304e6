"""Measure what an error in a row of the embedding or the head costs."""

from functools import partial

import torch
from torch import Tensor

from ..model.blocks import BlockRunner
from ..model.hooks import GradientWatcher
from ..model.structure import Structure
from ..run.folder import EMBEDDING_STATISTICS
from ..run.tensor_files import Tensors
from ..run.workspace import Workspace
from .hessians import Hessian, SumOverProcesses

_SCORED_LENGTH = 512  # of each held-out sequence, since `pack` scores on the CPU


class EmbeddingStatistics:
    """Gathers these tensors, which the run folder holds under the same names:

    moment          the Hessian of the head's input
    doubt           the mean of 1 - Σ p² over the predictions p, which scales that Hessian to a KL
    frequencies     the mean predicted probability of each token
    occurrences     each token's share of the calibration text
    NAME.gradient   the Hessian over the outputs of the embedding NAME
    """

    def __init__(self, runner: BlockRunner, structure: Structure) -> None:
        self._runner = runner
        vocabulary, width = runner.head.weight.shape
        self._head_input = Hessian(width, runner.device)
        self._frequencies = torch.zeros(vocabulary, device=runner.device)
        self._doubt = torch.zeros((), device=runner.device)
        modules = {name: runner.model.get_submodule(name) for name in structure.embeddings}
        head = runner.model.get_output_embeddings()
        self._embeddings = {name: module for name, module in modules.items() if module is not head}
        # By sequence, since an embedding that every block reads gets its gradient in parts.
        self._gradients: dict[str, dict[int, Tensor]] = {name: {} for name in self._embeddings}

    def watchers(self, index: int) -> dict[str, GradientWatcher]:
        """Return the watchers that collect each embedding's gradient on one sequence."""
        return {name: partial(self._add_gradient, name, index) for name in self._embeddings}

    def add_predictions(self, hidden: Tensor, probabilities: Tensor) -> None:
        self._head_input.add(hidden, hidden.new_ones(len(hidden)))
        self._frequencies += probabilities.sum(0)
        self._doubt += len(probabilities) - probabilities.norm() ** 2

    def save(self, workspace: Workspace) -> None:
        """Add up the sums of all processes, and save them with the teacher's held-out states."""
        group = workspace.group
        tensors = self._result(workspace.load_samples(), group.sum)
        if group.is_rank_zero:
            tensors |= self._held_out_states(workspace.load_held_out())
        group.on_rank_zero(partial(workspace.folder.save, EMBEDDING_STATISTICS, tensors))

    def _add_gradient(self, name: str, index: int, _ids: Tensor, delta: Tensor) -> None:
        by_sequence = self._gradients[name]
        by_sequence[index] = delta.float().cpu() + by_sequence.get(index, 0)

    def _result(self, samples: Tensor, sum_over_processes: SumOverProcesses) -> Tensors:
        device = self._runner.device
        self._head_input.add_up(sum_over_processes)
        tokens = self._head_input.tokens
        counts = samples.flatten().cpu().bincount(minlength=len(self._frequencies))
        tensors = {
            "moment": self._head_input.result(),
            "frequencies": sum_over_processes(self._frequencies) / tokens,
            "occurrences": counts / samples.numel(),
            "doubt": sum_over_processes(self._doubt) / tokens * self._runner.head.scale**2,
        }
        for name, embedding in self._embeddings.items():
            hessian = Hessian(embedding.weight.shape[1], device)
            for delta in self._gradients[name].values():
                hessian.add(delta.to(device), self._doubt.new_ones(len(delta)))
            hessian.add_up(sum_over_processes)
            tensors[f"{name}.gradient"] = hessian.result() * _gain_of(embedding, samples[0]) ** 2
        return tensors

    def _held_out_states(self, sequences: Tensor) -> Tensors:
        """Return what `pack` needs to score a file with other embeddings, without the teacher."""
        head = self._runner.head
        ids = sequences[:, :_SCORED_LENGTH]
        predictions = ids.shape[1] - 1
        states = [hidden[:predictions].cpu() for hidden in self._runner.final_states(sequences)]
        tensors = {
            "held_out.ids": ids,
            "held_out.states": torch.stack(states),
            "head.scale_and_cap": torch.tensor([head.scale, head.cap or 0.0]),
        }
        if head.bias is not None:
            tensors["head.bias"] = head.bias
        return tensors


def _gain_of(embedding: torch.nn.Module, ids: Tensor) -> float:
    """Return how much an embedding enlarges its rows, by a fixed scale or by a norm of its own."""
    if not any(embedding.children()):
        return float(getattr(embedding, "embed_scale", 1))
    ids = ids.to(embedding.get_parameter("weight").device)
    return float(embedding(ids).norm() / embedding.get_parameter("weight")[ids].norm())
