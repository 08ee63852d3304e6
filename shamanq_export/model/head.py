"""The model's output head, and losses on it. Logits are made a few tokens at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

LOGITS_AT_ONCE = 1 << 24


@dataclass(frozen=True, slots=True)
class Head:
    """logits = cap · tanh(scale · (h Wᵀ + b) / cap) + offset"""

    weight: Tensor  # [vocabulary, d]
    bias: Tensor | None = None
    scale: float = 1.0
    cap: float | None = None
    offset: Tensor | None = None

    def __call__(self, hidden: Tensor) -> Tensor:
        logits = torch.nn.functional.linear(hidden, self.weight, self.bias)
        if self.scale != 1:
            logits = logits * self.scale
        if self.cap:
            logits = self.cap * torch.tanh(logits / self.cap)
        return logits if self.offset is None else logits + self.offset

    def to(self, device: torch.device) -> "Head":
        bias = None if self.bias is None else self.bias.to(device)
        return replace(self, weight=self.weight.to(device), bias=bias)

    def chunks(self, tokens: int) -> Iterator[slice]:
        """Cut a sequence into pieces whose logits take a bounded amount of memory."""
        size = max(1, LOGITS_AT_ONCE // len(self.weight))
        return (slice(start, start + size) for start in range(0, tokens, size))

    def subset(self, rows: Tensor, offset: Tensor) -> "Head":
        """Return a head over only these tokens, with `offset` added to their logits."""
        bias = None if self.bias is None else self.bias[rows]
        return replace(self, weight=self.weight[rows], bias=bias, offset=offset)


def backward_through_head(
    head: Head, hidden: Tensor, loss_of: Callable[[Tensor, slice], Tensor]
) -> Tensor:
    """Back-propagate the sum of `loss_of(logits, chunk)` over chunks of hidden [tokens, d]."""
    leaf = hidden.detach().requires_grad_()
    total = leaf.new_zeros(())
    for chunk in head.chunks(len(hidden)):
        loss = loss_of(head(leaf[chunk]), chunk)
        torch.autograd.backward(loss)
        total += loss.detach()
    torch.autograd.backward(hidden, leaf.grad)
    return total


def cross_entropy_backward(head: Head, hidden: Tensor, ids: Tensor) -> None:
    """Back-propagate the next-token loss of one sequence, which gives the empirical Fisher.

    The loss is a sum, so that a token's gradient does not depend on the sequence's length.
    """

    def loss_of(logits: Tensor, chunk: slice) -> Tensor:
        return torch.nn.functional.cross_entropy(logits, ids[1:][chunk], reduction="sum")

    backward_through_head(head, hidden[:-1], loss_of)


def sampled_label_backward(
    head: Head,
    hidden: Tensor,
    generator: torch.Generator,
    on_predictions: Callable[[Tensor, Tensor], None] | None = None,
) -> None:
    """Back-propagate the loss on labels that the model itself samples, which gives the true Fisher.

    `on_predictions` gets each chunk of `hidden`, and the probabilities that are predicted from it.
    """

    def loss_of(logits: Tensor, chunk: slice) -> Tensor:
        if on_predictions:
            on_predictions(hidden[chunk].detach(), logits.detach().softmax(1))
        labels = sample_tokens(logits.detach(), generator)[:, 0]
        return torch.nn.functional.cross_entropy(logits, labels, reduction="sum")

    backward_through_head(head, hidden, loss_of)


def sample_tokens(logits: Tensor, generator: torch.Generator) -> Tensor:
    """Sample ids [tokens, 1] from logits [tokens, vocabulary]. torch.multinomial is far slower."""
    return tokens_at_quantiles(logits, torch.rand(len(logits), 1, generator=generator))


def tokens_at_quantiles(logits: Tensor, quantiles: Tensor) -> Tensor:
    cumulative = logits.softmax(1).cumsum_(1)
    points = quantiles.to(logits) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, points).clamp_max(logits.shape[1] - 1)
