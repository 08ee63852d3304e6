"""Kronecker curvature A ⊗ G of one layer, from its inputs x and output gradients δ.

A statistic is a [d, d] matrix, or a [d] vector when only its diagonal is kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

Estimator = Literal["kl", "nkp", "diagonal"]

TINY = 1e-30
_CLIP_QUANTILE = 0.999
_DAMPING = 0.01
_LENT_TOKENS = 0.5  # by the pool to an expert's dense statistic, for each dimension
_LENT_TO_A_DIAGONAL = 32


@dataclass(frozen=True, slots=True)
class Curvature:
    a: Tensor  # input side, mean eigenvalue 1
    g: Tensor  # output side; it carries the scale of A ⊗ G


def diagonal_of(statistic: Tensor) -> Tensor:
    """A view, so that adding to it changes the statistic."""
    return statistic if statistic.ndim == 1 else statistic.diagonal()


def shrink(statistic: Tensor, gamma: float) -> Tensor:
    """(1 - γ) S + γ (tr S / d) I"""
    shrunk = (1 - gamma) * statistic
    diagonal_of(shrunk).add_(gamma * diagonal_of(statistic).mean())
    return shrunk


def unit_trace(statistic: Tensor) -> Tensor:
    return statistic / diagonal_of(statistic).mean().clamp_min(TINY)


def damped_inverse(statistic: Tensor) -> Tensor:
    """The inverse up to scale. LayerNorm leaves a null direction, hence the damping."""
    damped = unit_trace(statistic)
    damped.diagonal().add_(_DAMPING)
    return torch.cholesky_inverse(torch.linalg.cholesky(damped))


class NormClipper:
    """Caps each token's norm at the running maximum of each batch's 99.9th percentile."""

    def __init__(self) -> None:
        self._cap: Tensor | None = None

    def __call__(self, tokens: Tensor) -> Tensor:
        return tokens * self.factors(tokens)

    def factors(self, tokens: Tensor) -> Tensor:
        norms = tokens.norm(dim=1, keepdim=True)
        cap = norms.quantile(_CLIP_QUANTILE)
        self._cap = cap if self._cap is None else cap.maximum(self._cap)
        shrinking: Tensor = self._cap / norms.clamp_min(TINY)
        return shrinking.clamp_max(1)


class CurvatureFit:
    """One pass of the fixed point: each side is a second moment weighted by the other side.

    Without `dense_input`, A is left diagonal, which saves half of a pass whose A nothing reads.
    """

    def __init__(
        self, estimator: Estimator, previous: Curvature | None = None, *, dense_input: bool = True
    ) -> None:
        self._estimator = estimator
        self._dense_g = estimator != "diagonal"
        self._dense_a = self._dense_g and dense_input
        self._clip_x, self._clip_delta = NormClipper(), NormClipper()
        self._form_a: Tensor | None = None  # None stands for the identity of a cold start
        self._form_g: Tensor | None = None
        if previous is not None and self._dense_g:
            form = damped_inverse if estimator == "kl" else unit_trace
            self._form_a = form(previous.a)
            self._form_g = form(previous.g) if self._dense_a else None
        self._a: Tensor | None = None
        self._g: Tensor | None = None
        self._tokens = 0

    def add(self, x: Tensor, delta: Tensor) -> None:
        """x [tokens, n], delta [tokens, m]"""
        x, delta = self._clip_x(x.float()), self._clip_delta(delta.float())
        if self._a is None or self._g is None:
            self._a = x.new_zeros([x.shape[1]] * (1 + self._dense_a))
            self._g = x.new_zeros([delta.shape[1]] * (1 + self._dense_g))
        if self._dense_a:
            self._a.addmm_((x * _mean_quadratic(delta, self._form_g)).T, x)
        else:
            self._a += x.square().sum(0)
        if self._dense_g:
            self._g.addmm_((delta * _mean_quadratic(x, self._form_a)).T, delta)
        else:
            self._g += delta.square().sum(0) * x.square().mean()
        self._tokens += len(x)

    def result(self) -> Curvature:
        assert self._a is not None and self._g is not None, "the layer saw no tokens"
        g = self._g.div_(self._tokens)
        if self._form_a is not None and self._estimator == "nkp":
            g /= self._form_a.square().sum() / len(self._form_a)
        return Curvature(unit_trace(self._a), g)


def _mean_quadratic(tokens: Tensor, form: Tensor | None) -> Tensor:
    """tᵀ F t / d for each token: [tokens, d] → [tokens, 1]"""
    return ((tokens if form is None else tokens @ form) * tokens).mean(1, keepdim=True)


class InputMoments:
    """The fresh input statistic: the plain second moment of what a layer is given now."""

    def __init__(self, width: int, device: torch.device, *, dense: bool) -> None:
        self._clip = NormClipper()
        self._second = torch.zeros((width, width) if dense else (width,), device=device)
        self._first = torch.zeros(width, device=device)
        self._tokens = 0

    def add(self, x: Tensor) -> None:
        x = self._clip(x.float())
        self._first += x.sum(0)
        self._second += x.T @ x if self._second.ndim == 2 else x.square().sum(0)
        self._tokens += len(x)

    def mean(self) -> Tensor:
        return self._first / self._tokens

    def second_moment(self, *, centered: bool) -> Tensor:
        second, mean = self._second / self._tokens, self.mean()
        if not centered:
            return second
        square = mean.outer(mean) if second.ndim == 2 else mean.square()
        # A little of the mean stays, so that rounding cannot make the result indefinite.
        return second - 0.999 * square


class ExpertMoments:
    """The second moment of each expert's tokens. One that saw few leans on those of all."""

    def __init__(self, *, dense: bool) -> None:
        self._dense, self._clip = dense, NormClipper()
        self._sums: Tensor | None = None
        self._tokens: list[int] = []

    def add(self, tokens: Tensor, counts: Sequence[int]) -> None:
        """tokens [all, d], sorted by expert"""
        tokens = self._clip(tokens.float())
        if self._sums is None:
            self._sums = tokens.new_zeros(len(counts), *[tokens.shape[1]] * (1 + self._dense))
            self._tokens = [0] * len(counts)
        for expert, routed in enumerate(tokens.split(list(counts))):
            self._sums[expert] += routed.T @ routed if self._dense else routed.square().sum(0)
            self._tokens[expert] += len(routed)

    def result(self) -> Tensor:
        """[experts, d, d] or [experts, d]. It uses up the sums."""
        assert self._sums is not None, "the layer saw no tokens"
        prior = self._sums.shape[1] * _LENT_TOKENS if self._dense else _LENT_TO_A_DIAGONAL
        self._sums += self._sums.sum(0) * (prior / sum(self._tokens))
        for total, tokens in zip(self._sums, self._tokens, strict=True):
            total /= tokens + prior
        return self._sums
