"""Losses at the output of the model, a chunk of tokens at a time: all logits are never held."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

_LOGITS_AT_ONCE = 1 << 24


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
        size = max(1, _LOGITS_AT_ONCE // len(self.weight))
        return (slice(start, start + size) for start in range(0, tokens, size))

    def subset(self, rows: Tensor, offset: Tensor) -> "Head":
        bias = None if self.bias is None else self.bias[rows]
        return replace(self, weight=self.weight[rows], bias=bias, offset=offset)


def backward_through_head(
    head: Head, hidden: Tensor, loss_of: Callable[[Tensor, slice], Tensor]
) -> Tensor:
    """Back-propagate the sum of loss_of(logits, tokens) over chunks of hidden [tokens, d]."""
    leaf = hidden.detach().requires_grad_()
    total = leaf.new_zeros(())
    for tokens in head.chunks(len(hidden)):
        loss = loss_of(head(leaf[tokens]), tokens)
        torch.autograd.backward(loss)
        total += loss.detach()
    torch.autograd.backward(hidden, leaf.grad)
    return total


def cross_entropy_backward(head: Head, hidden: Tensor, ids: Tensor) -> None:
    """The next-token loss of one window, summed, so that each δ is one token's own."""

    def loss_of(logits: Tensor, tokens: slice) -> Tensor:
        return torch.nn.functional.cross_entropy(logits, ids[1:][tokens], reduction="sum")

    backward_through_head(head, hidden[:-1], loss_of)


def sampled_label_backward(
    head: Head,
    hidden: Tensor,
    generator: torch.Generator,
    watch: Callable[[Tensor, Tensor], None] | None = None,
) -> None:
    """Back-propagate the loss on labels that the model itself draws, which gives its true Fisher.

    `watch` is shown each chunk of `hidden`, and the distributions that are predicted from it.
    """

    def loss_of(logits: Tensor, tokens: slice) -> Tensor:
        if watch:
            watch(hidden[tokens].detach(), logits.detach().softmax(1))
        labels = draw(logits.detach(), generator)[:, 0]
        return torch.nn.functional.cross_entropy(logits, labels, reduction="sum")

    backward_through_head(head, hidden, loss_of)


def draw(logits: Tensor, generator: torch.Generator) -> Tensor:
    """[tokens, vocabulary] → ids [tokens, 1]. torch.multinomial is many times slower."""
    return draw_at(logits, torch.rand(len(logits), 1, generator=generator))


def draw_at(logits: Tensor, quantiles: Tensor) -> Tensor:
    cumulative = logits.softmax(1).cumsum_(1)
    points = quantiles.to(logits) * cumulative[:, -1:]
    return torch.searchsorted(cumulative, points).clamp_max(logits.shape[1] - 1)
