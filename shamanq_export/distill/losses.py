"""The distillation loss: the forward KL from the teacher's predictions to the student's."""

import torch
from torch import Tensor

from ..model.head import Head, backward_through_head

_UNIFORM_SHARE = 0.01  # of the frequencies, so that every token has some chance
_SCALING_ITERATIONS = 30


def kl_backward(
    *,
    student_hidden: Tensor,
    teacher_hidden: Tensor,
    student_head: Head,
    teacher_head: Head,
    weight: float = 1.0,
) -> Tensor:
    """Back-propagate `weight` times the mean KL, and return it. Both states are [tokens, d]."""

    def loss_of(logits: Tensor, chunk: slice) -> Tensor:
        teacher = teacher_head(teacher_hidden[chunk]).log_softmax(1)
        kl = (teacher.exp() * (teacher - logits.log_softmax(1))).sum()
        return kl * (weight / len(teacher_hidden))

    return backward_through_head(student_head, student_hidden, loss_of)


def row_chances(frequencies: Tensor, rows: int) -> Tensor | None:
    """Return each token's chance to take part in a step, so that about `rows` of them do.

    The chance is min(1, c · frequency). None stands for the whole vocabulary.
    """
    if not 0 < rows < len(frequencies):
        return None
    weights = frequencies + _UNIFORM_SHARE / len(frequencies)
    scale = rows / weights.sum()
    for _ in range(_SCALING_ITERATIONS):
        scale *= rows / (scale * weights).clamp_max(1).sum()
    return (scale * weights).clamp_max(1)


def sample_vocabulary(head: Head, chances: Tensor, ids: Tensor, generator: torch.Generator) -> Head:
    """Return a head over a random part of the vocabulary, and over the sequence's own tokens.

    Each row stands for 1 / chance rows like it, so the tail keeps its mass in both models.
    """
    chances = chances.index_fill(0, ids, 1.0)
    draws = torch.rand(len(chances), generator=generator).to(chances)
    rows = (draws < chances).nonzero()[:, 0]
    return head.subset(rows, offset=-chances[rows].log())
