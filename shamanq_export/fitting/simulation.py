"""The held-out KL of a file that is never encoded: the teacher, with noise for its errors."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial

import torch
from torch import Tensor

from ..method.ldlq import simulated_error
from ..method.tables import PreparedTable, simulated_table
from ..models.placement import device_of
from ..models.replay import Block
from ..models.streamed import with_weights
from ..models.structure import weight_of
from ..seeds import generator_for
from .fit import Fit
from .scoring import Scorer
from .sensitivity import StoredSensitivity

Rates = Mapping[str, Sequence[int]]  # of each segment of each layer and table


def simulated_kls(
    fit: Fit, tables: Mapping[str, PreparedTable], files: Sequence[Rates]
) -> list[float]:
    kls = []
    with fit.progress.task("Simulating files", (1 + len(files)) * len(fit.blocks)) as advance:
        scorer = Scorer(fit, advance)
        for rates in files:
            noisy = {n: simulated_table(t, rates[n], _noise(n)) for n, t in tables.items()}
            noisy |= {name: noisy[source] for name, source in fit.structure.tied.items()}
            kls.append(scorer.kl(noisy, partial(_with_noise, fit, rates)))
    return kls


def _with_noise(fit: Fit, rates: Rates, block: Block) -> AbstractContextManager[None]:
    return with_weights(fit.model, {n: w for g in block.groups for n, w in _noisy(fit, g, rates)})


def _noisy(fit: Fit, layers: Sequence[str], rates: Rates) -> Iterator[tuple[str, Tensor]]:
    device = device_of(fit.model)
    for name, prepared in StoredSensitivity(fit.folder).prepared(layers, device).items():
        weight = weight_of(fit.model.get_submodule(name)).to(device, torch.float32, copy=True)
        copies, generator = weight if weight.ndim == 3 else weight[None], _noise(name)
        for copy, a, g in zip(copies, prepared.inputs, prepared.outputs, strict=True):
            copy.add_(simulated_error(copy, a, g, rates[name], generator))
        yield name, weight.mT if fit.structure.layers[name].transposed else weight


def _noise(name: str) -> torch.Generator:
    """Every file draws the same noise, so that their KLs differ by their rates alone."""
    return generator_for(0, "simulation", name)
