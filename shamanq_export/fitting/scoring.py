"""Score a student on the held-out text a block at a time, so that no whole model is needed."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from ..method.distill import mean_kl
from ..models.placement import device_of
from ..models.replay import Block
from ..models.streamed import final_states, with_modules, with_weights
from ..models.student import load_block
from ..runs.folder import HELD_OUT
from ..runs.tables import student_tables
from .fit import Fit


class Scorer:
    def __init__(self, fit: Fit, advance: Callable[[], None]) -> None:
        windows = fit.folder.load(HELD_OUT)["ids"]
        self._fit, self._states = (
            fit,
            partial(final_states, fit.model, fit.blocks, windows, advance),
        )
        self._taught = self._states()

    @torch.no_grad()
    def kl(
        self, tables: Mapping[str, Tensor], changed: Callable[[Block], AbstractContextManager[None]]
    ) -> float:
        """Return the KL of the teacher with other `tables`, and with its blocks `changed`."""
        model, head, device = self._fit.model, self._fit.head, device_of(self._fit.model)
        placed = {weight: weight.to(head.weight.device) for weight in set(tables.values())}
        with with_weights(model, {name: placed[weight] for name, weight in tables.items()}):
            pairs = zip(self._states(changed), self._taught, strict=True)
            students = replace(head, weight=model.get_output_embeddings().weight).to(device)
        head = head.to(device)
        return fmean(float(mean_kl(head, *pair, students)) for pair in pairs)


def fitted_kl(fit: Fit) -> float:
    """Score the student as it was fitted. The teacher is used up."""
    with fit.progress.task("Scoring the fit", 2 * len(fit.blocks)) as advance:
        scorer = Scorer(fit, advance)
        return scorer.kl(
            student_tables(fit.structure, fit.recipe, fit.folder), partial(_fitted, fit)
        )


@contextmanager
def _fitted(fit: Fit, block: Block) -> Iterator[None]:
    state, relative = fit.student.load_block(block.index), fit.recipe.rates == "relative"
    names = fit.structure.layers_of(block.index)
    with with_modules(fit.model, {name: torch.nn.Identity() for name in names}):
        load_block(fit.model, block.name, state, device_of(fit.model), relative=relative)
        yield
