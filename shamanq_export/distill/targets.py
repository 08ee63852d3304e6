"""What the student learns from: sequences, and the teacher's final hidden states on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import torch
from torch import Tensor

from ..data.supplies import TrainingSequence
from ..model.activations import Activations
from ..model.head import Head
from ..model.origin import Model
from ..processes import ProcessGroup
from ..progress import Progress
from ..run.folder import WORK
from ..run.workspace import Workspace
from ..seeds import generator_for
from . import augmentation
from .curriculum import Curriculum
from .sharding import Trunk

_SUBSTITUTED_SHARE = 0.5  # of the rare tokens of an augmented sequence


@dataclass(frozen=True, slots=True, kw_only=True)
class Batch:
    """This process's part of one step."""

    positions: range  # of the whole step's sequences, in the curriculum
    ids: Tensor  # [sequences, tokens]
    teacher_hidden: Tensor  # [sequences, tokens, d]
    share: float  # of the step's loss; 0 for a process that runs only to stay in step


@torch.no_grad()
def record_final_states(
    teacher: Trunk, sequences: Tensor, into: Activations, group: ProcessGroup, progress: Progress
) -> None:
    share = group.padded_share(len(sequences))
    for index, is_own in progress.track(share, "Recording the teacher"):
        hidden = teacher(sequences[index, None])[0]
        if is_own:
            into[index] = hidden
    group.wait()


class Targets:
    """Turns the curriculum into batches. It runs the teacher once on text that is used again."""

    def __init__(
        self,
        *,
        workspace: Workspace,
        teacher: Trunk,
        head: Head,
        curriculum: Curriculum,
        frequencies: Tensor,
    ) -> None:
        self._workspace = workspace
        self._teacher = teacher
        self._head = head
        self._curriculum = curriculum
        self._frequencies = frequencies
        samples = curriculum.samples
        # A model that was given a start token in every sample needs it in augmented ones too.
        self._keeps_first_token = bool((samples[:, 0] == samples[0, 0]).all())
        self._recorded = Activations(workspace.folder.path / WORK / "samples", workspace.device)
        if curriculum.repeats_samples:
            record_final_states(
                teacher, samples, self._recorded, workspace.group, workspace.progress
            )

    def batches(self, student: Model, start: int) -> Iterator[Batch]:
        """Yield this process's batches, from position `start` of the curriculum on.

        The teacher computes several steps at once, so an offloaded one is fetched that seldom.
        """
        workspace = self._workspace
        step_size = workspace.recipe.training.distill_batch * workspace.group.size
        steps_ahead = workspace.plan.training.steps_ahead
        for phase in self._curriculum.phases(student, start):
            while upcoming := list(islice(phase, step_size * steps_ahead)):
                starts = range(0, len(upcoming), step_size)
                yield from self._batches_of([upcoming[at : at + step_size] for at in starts])

    def _batches_of(self, steps: Sequence[list[TrainingSequence]]) -> Iterator[Batch]:
        shares = [self._workspace.group.share(step) for step in steps]
        # A process with no sequence in the last step still runs one, to stay in step.
        parts = [share or step[:1] for share, step in zip(shares, steps, strict=True)]
        local = [sequence for part in parts for sequence in part]
        of_all_processes = [sequence for step in steps for sequence in step]
        examples = iter(self._examples(local, of_all_processes))
        for step, share, part in zip(steps, shares, parts, strict=True):
            ids, hidden = zip(*islice(examples, len(part)), strict=True)
            yield Batch(
                positions=range(step[0].position, step[-1].position + 1),
                ids=torch.stack(ids),
                teacher_hidden=torch.stack(hidden),
                share=len(share) / len(step),
            )

    @torch.no_grad()
    def _examples(
        self, local: list[TrainingSequence], of_all_processes: list[TrainingSequence]
    ) -> list[tuple[Tensor, Tensor]]:
        """Augment the sequences that ask for it. Return each one's ids and the teacher's states."""
        device = self._frequencies.device
        local = [replace(sequence, ids=sequence.ids.to(device)) for sequence in local]

        # Augmenting a sequence takes the teacher's predictions on its original.
        originals = [sequence for sequence in local if sequence.is_augmented]
        anyone_needs_teacher = any(
            sequence.is_augmented and sequence.sample is None for sequence in of_all_processes
        )
        states = self._states(originals, filler=local[0], runs_teacher=anyone_needs_teacher)
        local = [
            self._augmented(sequence, next(states)) if sequence.is_augmented else sequence
            for sequence in local
        ]

        anyone_needs_teacher = any(
            sequence.is_augmented or sequence.sample is None for sequence in of_all_processes
        )
        states = self._states(local, filler=local[0], runs_teacher=anyone_needs_teacher)
        return [(sequence.ids, hidden) for sequence, hidden in zip(local, states, strict=True)]

    def _states(
        self, sequences: Sequence[TrainingSequence], *, filler: TrainingSequence, runs_teacher: bool
    ) -> Iterator[Tensor]:
        """Return the teacher's states, recorded or computed now.

        A sharded teacher must run in every process or in none. So a process that has nothing to
        compute may have to run it on the `filler`.
        """
        unrecorded = [sequence.ids for sequence in sequences if sequence.sample is None]
        computed: Iterator[Tensor] = iter(())
        if runs_teacher:
            computed = iter(self._teacher(torch.stack(unrecorded or [filler.ids])))
        return (
            next(computed) if sequence.sample is None else self._recorded[sequence.sample]
            for sequence in sequences
        )

    def _augmented(self, sequence: TrainingSequence, hidden: Tensor) -> TrainingSequence:
        seed = self._workspace.recipe.text.seed
        earlier_tokens = self._curriculum.text.earlier_tokens
        generator = generator_for(seed, earlier_tokens, "varied", sequence.position)
        ids = augmentation.substituted(
            head=self._head,
            hidden=hidden,
            ids=sequence.ids,
            frequencies=self._frequencies,
            chance=_SUBSTITUTED_SHARE,
            generator=generator,
        )
        ids = augmentation.rotated(ids, generator, keep_first=self._keeps_first_token)
        return replace(sequence, ids=ids, sample=None)
