"""Distillation: forward KL from the teacher's next-token distribution to the student's."""

import torch
from torch import Tensor

from .head import Head, backward_through_head


def kl_backward(
    head: Head,
    student_hidden: Tensor,
    teacher_hidden: Tensor,
    weight: float = 1.0,
    student_head: Head | None = None,
) -> Tensor:
    """Back-propagate `weight` times the mean KL. Both states are [tokens, d]."""

    def loss_of(logits: Tensor, tokens: slice) -> Tensor:
        teacher = head(teacher_hidden[tokens]).log_softmax(1)
        kl = (teacher.exp() * (teacher - logits.log_softmax(1))).sum()
        return kl * (weight / len(teacher_hidden))

    return backward_through_head(student_head or head, student_hidden, loss_of)


def mean_kl(
    head: Head, student_hidden: Tensor, teacher_hidden: Tensor, student_head: Head | None = None
) -> Tensor:
    """Over the whole vocabulary, with no gradient. Both states are [tokens, d]."""
    total = student_hidden.new_zeros(())
    for tokens in head.chunks(len(student_hidden)):
        teacher = head(teacher_hidden[tokens]).log_softmax(1)
        gap = (student_head or head)(student_hidden[tokens]).log_softmax(1).neg_().add_(teacher)
        total += gap.mul_(teacher.exp_()).sum()
    return total / len(student_hidden)


def inclusion_chances(frequencies: Tensor, size: int) -> Tensor:
    """min(1, c · frequency) for each token, with c such that about `size` are drawn."""
    weights = frequencies + 0.01 / len(frequencies)
    scale = size / weights.sum()
    for _ in range(30):
        scale *= size / (scale * weights).clamp_max(1).sum()
    return (scale * weights).clamp_max(1)


def sample_vocabulary(head: Head, chances: Tensor, ids: Tensor, generator: torch.Generator) -> Head:
    """A head over a random part of the vocabulary and the window's own tokens.

    Each row stands for 1 / chance rows like it, so the tail keeps its mass on both sides.
    """
    chances = chances.index_fill(0, ids, 1.0)
    draws = torch.rand(len(chances), generator=generator).to(chances)
    rows = (draws < chances).nonzero()[:, 0]
    return head.subset(rows, -chances[rows].log())
