"""Which sequences the training sees, and in what order.

The last ones are *on-policy*: the student writes them itself, so that it learns what follows its
own mistakes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import torch

from ..data.calibration import Calibration, reader_for
from ..data.supplies import (
    Supply,
    TrainingSequence,
    corpus_supplies,
    sequences_of_budget,
    sequences_of_samples,
    synthetic_supply,
)
from ..model.origin import Model
from ..run.folder import TRAINING
from ..run.workspace import Workspace

_ON_POLICY_FILE = f"{TRAINING}/own-samples"  # kept, since a resumed run may have a later student


@dataclass(frozen=True, slots=True, kw_only=True)
class TrainingText:
    calibration: Calibration
    encoding: str | None  # of its files, which a long training reads on in
    earlier_tokens: int  # that earlier runs trained the student on


class Curriculum:
    def __init__(
        self, workspace: Workspace, text: TrainingText, teacher: Model, *, is_empty: bool
    ) -> None:
        """`is_empty` makes a training of no sequences, for a student with nothing to train."""
        recipe = workspace.recipe
        training = recipe.training
        self._workspace = workspace
        self._vocabulary = teacher.config.vocab_size
        self.text = text
        self.samples = workspace.load_samples()[: training.distill_samples or None]
        self._writer = None
        if text.calibration.from_teacher:
            self._writer = text.calibration.writer(teacher, workspace.teacher.load_tokenizer())

        if is_empty:
            self.length = 0
        elif training.tokens is None:  # the text may have filled fewer samples than were asked for
            self.length = training.varied_windows + training.distill_epochs * len(self.samples)
        else:
            self.length = recipe.training_sequences
        self.on_policy_length = int(training.own_samples * self.length) if self._writer else 0

    @property
    def repeats_samples(self) -> bool:
        """Whether the training goes over the calibration samples, and not over a budget of text."""
        return self.length > 0 and self._workspace.recipe.training.tokens is None

    def phases(self, student: Model, start: int) -> list[Iterator[TrainingSequence]]:
        """Return the sequences from position `start` on: the text's, and then the student's own."""
        recipe = self._workspace.recipe
        text_length = self.length - self.on_policy_length
        if self.repeats_samples:
            of_text = sequences_of_samples(self.samples, recipe, start)
        else:
            of_text = sequences_of_budget(
                self._supplies(),
                length=text_length,
                epochs=max(recipe.training.distill_epochs, 1),
                start=start,
                earlier=self.text.earlier_tokens // recipe.text.seq_len,
            )
        phases: list[Iterator[TrainingSequence]] = [islice(of_text, max(text_length - start, 0))]
        if self.on_policy_length:
            phases.append(self._on_policy(student, range(text_length, self.length), start))
        return phases

    def _supplies(self) -> list[Supply]:
        workspace = self._workspace
        recipe = workspace.recipe
        calibration = self.text.calibration
        reader = reader_for(recipe, self.text.encoding, workspace.progress)
        tokenizer = workspace.teacher.load_tokenizer()
        supplies = corpus_supplies(calibration, reader, tokenizer, self._vocabulary)
        if self._writer:
            expected = self.length - self.on_policy_length
            supplies.append(
                synthetic_supply(self._writer, expected, recipe.text.seed, workspace.group)
            )
        if calibration.weights:
            weighted = zip(supplies, calibration.weights, strict=False)
            supplies = [replace(supply, weight=weight) for supply, weight in weighted]
        return supplies

    def _on_policy(
        self, student: Model, positions: range, start: int
    ) -> Iterator[TrainingSequence]:
        """The student writes all of them when the first is due, as the teacher writes its text."""
        assert self._writer is not None
        workspace = self._workspace
        folder, group = workspace.folder, workspace.group
        if not group.on_rank_zero(partial(folder.has, _ON_POLICY_FILE)):
            workspace.progress.note("The student writes the text of its last steps.")
            writer = replace(self._writer, model=student, drops_loops=False)
            supply = synthetic_supply(writer, len(positions), workspace.recipe.text.seed + 1, group)
            written = torch.stack(list(islice(supply.sequences_from(0), len(positions))))
            group.on_rank_zero(partial(folder.save, _ON_POLICY_FILE, {"ids": written}))
        ids = folder.load(_ON_POLICY_FILE)["ids"]
        for position in range(max(start, positions.start), positions.stop):
            yield TrainingSequence(ids[position - positions.start], position, is_augmented=False)
