"""A run's held-out KL: of a student that is being trained, of one on disk, or of a packed file."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import fmean

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile
from shamanq_runtime.engines.selection import open_engine

from ..model.activations import Activations
from ..model.blocks import BlockChange, BlockRunner
from ..model.head import Head
from ..model.hooks import with_weights
from .scores import engine_predictor, kl_terms


@dataclass(frozen=True, slots=True)
class HeldOutScorer:
    """Holds the teacher's final states on the held-out text, so the teacher need not run again."""

    teacher_head: Head
    teacher_states: Sequence[Tensor] | Activations  # [tokens, d] for each sequence

    def kl(self, index: int, predict: Callable[[Sequence[slice]], Iterable[Tensor]]) -> Tensor:
        """Return one sequence's mean KL. `predict` gives the student's logits for each chunk."""
        states = self.teacher_states[index]
        chunks = list(self.teacher_head.chunks(len(states)))
        total = states.new_zeros(())
        for chunk, logits in zip(chunks, predict(chunks), strict=True):
            teacher = self.teacher_head(states[chunk]).log_softmax(1)
            total += kl_terms(teacher, logits.log_softmax(1)).sum()
        return total / len(states)

    def kl_of_states(self, index: int, hidden: Tensor, head: Head) -> Tensor:
        """Return one sequence's mean KL, from the student's final states and its head."""
        return self.kl(index, lambda chunks: (head(hidden[chunk]) for chunk in chunks))


class StreamedScorer:
    """Scores changed versions of the teacher, with one block in memory at a time."""

    def __init__(
        self, runner: BlockRunner, sequences: Tensor, after_block: Callable[[], None]
    ) -> None:
        self._runner = runner
        self._sequences = sequences
        self._after_block = after_block
        self._teacher_states = runner.final_states(sequences, after_block=after_block)

    @torch.no_grad()
    def kl(self, embeddings: Mapping[str, Tensor], changed: BlockChange) -> float:
        """Return the mean KL of the teacher with other `embeddings`, and its blocks `changed`."""
        runner = self._runner
        # Tied modules have the same tensor, and it is moved only once.
        moved = {
            weight: weight.to(runner.head.weight.device) for weight in set(embeddings.values())
        }
        with with_weights(
            runner.model, {name: moved[weight] for name, weight in embeddings.items()}
        ):
            states = runner.final_states(self._sequences, changed, self._after_block)
            student_weight = runner.model.get_output_embeddings().weight
        student_head = replace(runner.head, weight=student_weight).to(runner.device)
        scorer = HeldOutScorer(runner.head.to(runner.device), self._teacher_states)
        return fmean(
            float(scorer.kl_of_states(index, hidden, student_head))
            for index, hidden in enumerate(states)
        )


@torch.no_grad()
def kl_of_file(
    file: PackedFile, head_weight: Tensor, statistics: Mapping[str, Tensor]
) -> float | None:
    """Score a packed file with the teacher's head, and the states that its run stored.

    Return None if no engine can run the file.
    """
    sequences = statistics["held_out.ids"]
    scale, cap = statistics["head.scale_and_cap"].tolist()
    head = Head(head_weight.float(), statistics.get("head.bias"), scale, cap or None)
    scorer = HeldOutScorer(head, list(statistics["held_out.states"]))
    try:
        predict = engine_predictor(open_engine(file, "cpu", None, sequences.shape[1], exact=True))
        kl = fmean(
            float(scorer.kl(index, partial(predict, ids[:-1])))
            for index, ids in enumerate(sequences)
        )
    except ShamanQError:  # as for a model that brings its own code
        return None
    return round(max(kl, 0), 6) if math.isfinite(kl) else None
