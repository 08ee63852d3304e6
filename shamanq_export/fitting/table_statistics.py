"""Measure what an error in a row of the embedding or the head costs."""

from collections.abc import Mapping, Sequence
from functools import partial

import torch
from torch import Tensor

from ..method.head import Head
from ..method.moments import Moment, Total
from ..models.placement import device_of
from ..models.replay import Block
from ..models.streamed import final_states
from ..models.structure import Structure
from ..models.teacher import Model
from ..runs.tensor_files import Tensors
from .statistics import Watcher

_USUAL_DOUBT = 0.6  # for statistics that were gathered without it
_SCORED_LENGTH = 512  # `pack` scores on the CPU


class TableStatistics:
    """The head's input, the predicted tokens, and the gradient at each embedding's output."""

    def __init__(self, model: Model, structure: Structure, head: Head) -> None:
        self._head, device = head, device_of(model)
        self._moment = Moment(head.weight.shape[1], device)
        self._frequencies = torch.zeros(len(head.weight), device=device)
        self._doubt = torch.zeros((), device=device)
        modules = {name: model.get_submodule(name) for name in structure.tables}
        self._embeddings = {
            n: m for n, m in modules.items() if m is not model.get_output_embeddings()
        }
        # For each window. A table that every block reads gets its gradient in parts.
        self._gradients: dict[str, dict[int, Tensor]] = {name: {} for name in self._embeddings}

    def watchers(self, window: int) -> dict[str, Watcher]:
        return {name: partial(self._add_gradient, name, window) for name in self._embeddings}

    def add_predictions(self, hidden: Tensor, chances: Tensor) -> None:
        self._moment.add(hidden, hidden.new_ones(len(hidden)))
        self._frequencies += chances.sum(0)
        self._doubt += len(chances) - chances.norm() ** 2

    def result(self, samples: Tensor, total: Total) -> Tensors:
        self._moment.pool(total)
        counts = samples.flatten().cpu().bincount(minlength=len(self._frequencies))
        found = {
            "moment": self._moment.result(),
            "frequencies": total(self._frequencies) / self._moment.tokens,
            "occurrences": counts / samples.numel(),
            "doubt": total(self._doubt) / self._moment.tokens * self._head.scale**2,
        }
        for name, embedding in self._embeddings.items():
            moment = Moment(embedding.weight.shape[1], self._doubt.device)
            for delta in self._gradients[name].values():
                moment.add(delta.to(self._doubt.device), self._doubt.new_ones(len(delta)))
            moment.pool(total)
            found[f"{name}.gradient"] = (
                moment.result() * float(getattr(embedding, "embed_scale", 1)) ** 2
            )
        return found

    def _add_gradient(self, name: str, window: int, _ids: Tensor, delta: Tensor) -> None:
        windows = self._gradients[name]
        windows[window] = delta.float().cpu() + windows.get(window, 0)


def held_out_states(model: Model, blocks: Sequence[Block], head: Head, windows: Tensor) -> Tensors:
    """Return what `pack` needs to score other tables than the run's against the teacher."""
    ids, states = windows[:, :_SCORED_LENGTH], final_states(model, blocks, windows)
    found = {
        "held_out.ids": ids,
        "held_out.states": torch.stack([hidden[: ids.shape[1] - 1].cpu() for hidden in states]),
        "head.scale_and_cap": torch.tensor([head.scale, head.cap or 0.0]),
    }
    return found if head.bias is None else found | {"head.bias": head.bias}


def curvature_of(
    name: str, columns: int, statistics: Mapping[str, Tensor], *, is_head: bool
) -> Tensor:
    """Return the matrix that weighs the error of a row. A tied table pays in both of its roles."""
    gradient = statistics.get(f"{name}.gradient")
    if not is_head:
        return torch.eye(columns) if gradient is None else gradient
    of_head = statistics["moment"] * statistics.get("doubt", _USUAL_DOUBT)
    return of_head if gradient is None else of_head + gradient
