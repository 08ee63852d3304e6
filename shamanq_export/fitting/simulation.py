"""The held-out KL of a file that is never encoded: the teacher, with noise for its errors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..method.distill import mean_kl
from ..method.ldlq import simulated_error
from ..method.tables import PreparedTable, simulated_table
from ..models.placement import device_of, visiting
from ..models.replay import Shared, after_blocks, embed
from ..models.structure import weight_of
from ..runs.folder import HELD_OUT
from ..seeds import generator_for
from .fit import Fit
from .sensitivity import StoredSensitivity

Rates = Mapping[str, Sequence[int]]  # of each segment of each layer and table


@torch.no_grad()
def simulated_kls(
    fit: Fit, tables: Mapping[str, PreparedTable], files: Sequence[Rates]
) -> list[float]:
    """Score each of `files` a block at a time. The teacher is left as it was."""
    windows, kls = fit.folder.load(HELD_OUT)["ids"], []
    steps = (1 + len(files)) * len(fit.blocks)
    with fit.progress.task("Simulating files", steps) as advance:
        simulation = _Simulation(fit, windows, advance)
        taught = simulation.final_states({})
        for rates in files:
            noisy = {n: simulated_table(t, rates[n], _noise(n)) for n, t in tables.items()}
            noisy |= {name: noisy[source] for name, source in fit.structure.tied.items()}
            with _with_weights(fit, noisy):
                learnt = simulation.final_states(rates)
                head = replace(fit.head, weight=fit.model.get_output_embeddings().weight)
            pairs = zip(learnt, taught, strict=True)
            kls.append(sum(float(mean_kl(fit.head, *pair, head)) for pair in pairs) / len(windows))
    return kls


@dataclass(frozen=True, slots=True)
class _Simulation:
    fit: Fit
    windows: Tensor
    advance: Callable[[], None]

    def final_states(self, rates: Rates) -> list[Tensor]:
        """Return the head's inputs. With no `rates`, the layers get no noise."""
        fit, shared = self.fit, [Shared() for _ in self.windows]
        states = [embed(fit.model, fit.blocks[0], ids) for ids in self.windows]
        for block in fit.blocks:
            with visiting(block.module):
                groups = block.groups if rates else []
                with _with_weights(fit, {n: w for g in groups for n, w in self._noisy(g, rates)}):
                    states = [*map(block, states, self.windows, shared)]
            self.advance()
        ends = zip(self.windows, states, strict=True)
        return [after_blocks(fit.model, fit.structure.blocks, ids, last) for ids, last in ends]

    def _noisy(self, layers: Sequence[str], rates: Rates) -> Iterator[tuple[str, Tensor]]:
        model, stored = self.fit.model, StoredSensitivity(self.fit.folder)
        for name, prepared in stored.prepared(layers, device_of(model)).items():
            layer, generator = model.get_submodule(name), _noise(name)
            weight = weight_of(layer).clone()
            copies = weight if weight.ndim == 3 else weight[None]
            for copy, a, g in zip(copies, prepared.inputs, prepared.outputs, strict=True):
                copy.add_(simulated_error(copy.float(), a, g, rates[name], generator))
            yield name, weight.mT if self.fit.structure.layers[name].transposed else weight


@contextmanager
def _with_weights(fit: Fit, weights: Mapping[str, Tensor]) -> Iterator[None]:
    stores = {name: fit.model.get_submodule(name)._parameters for name in weights}
    before = {name: store["weight"] for name, store in stores.items()}
    for name, store in stores.items():
        store["weight"] = weights[name]
    try:
        yield
    finally:
        for name, store in stores.items():
            store["weight"] = before[name]


def _noise(name: str) -> torch.Generator:
    """Every file draws the same noise, so that their KLs differ by their rates alone."""
    return generator_for(0, "simulation", name)
