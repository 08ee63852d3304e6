"""The held-out KL of files that are never encoded: the teacher, with noise for their errors."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial

import torch

from ..evaluate.held_out import StreamedScorer
from ..model.hooks import with_weights
from ..model.structure import weight_of
from ..model.tracing import Block
from ..run.workspace import Workspace
from ..seeds import generator_for
from .codes import error_by_rate
from .embeddings import PreparedEmbedding, simulated_embedding
from .ldlq import simulated_error
from .sensitivity import StoredSensitivity, as_stack

Rates = Mapping[str, Sequence[int]]  # of each segment of each layer and embedding in one file


def second_order_kl(costs: Mapping[str, Sequence[float]], rates: Rates) -> float:
    """Add up each segment's measured cost times the error of its code."""
    total = sum(
        cost * error_by_rate()[rate]
        for name in rates
        for cost, rate in zip(costs[name], rates[name], strict=True)
    )
    return max(total, 1e-12)


def simulated_kls(
    workspace: Workspace, embeddings: Mapping[str, PreparedEmbedding], files: Sequence[Rates]
) -> list[float]:
    runner = workspace.load_runner()
    passes = 1 + len(files)
    kls = []
    with workspace.progress.task("Simulating files", passes * len(runner.turns)) as advance:
        scorer = StreamedScorer(runner, workspace.load_held_out(), advance)
        for rates in files:
            noisy = {
                name: simulated_embedding(embedding, rates[name], _noise_for(name))
                for name, embedding in embeddings.items()
            }
            noisy |= {head: noisy[source] for head, source in workspace.structure.tied.items()}
            kls.append(scorer.kl(noisy, partial(_with_noise, workspace, rates)))
    return kls


def _with_noise(workspace: Workspace, rates: Rates, block: Block) -> AbstractContextManager[None]:
    runner = workspace.load_runner()
    stored = StoredSensitivity(workspace.folder)
    noisy = {}
    for names in block.groups:
        for name, prepared in stored.load_prepared(names, runner.device).items():
            weight = weight_of(runner.model.get_submodule(name))
            weight = weight.to(runner.device, torch.float32, copy=True)
            generator = _noise_for(name)
            stack = as_stack(weight)
            rates_by_expert = torch.tensor(rates[name]).view(len(stack), -1).tolist()
            experts = zip(stack, prepared.inputs, prepared.outputs, rates_by_expert, strict=True)
            for matrix, inputs, outputs, own_rates in experts:
                matrix.add_(simulated_error(matrix, inputs, outputs, own_rates, generator))
            noisy[name] = weight.mT if workspace.structure.layers[name].transposed else weight
    return with_weights(runner.model, noisy)


def _noise_for(name: str) -> torch.Generator:
    """Every file draws the same noise, so that their KLs differ by their rates alone."""
    return generator_for(0, "simulation", name)
