"""Kronecker curvature A ⊗ G of one layer, from its inputs x and output gradients δ.

A statistic is a [d, d] matrix, or a [d] vector when only its diagonal is kept.
"""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..team import ALONE, Team

Estimator = Literal["kl", "nkp", "diagonal"]

TINY = 1e-30
_CLIP_QUANTILE = 0.999
_DAMPING = 0.01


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
    """Caps each token's norm at the running maximum of each batch's 99.9th percentile.

    The batches of a team count in the order of its ranks, as if one process saw them in turn.
    """

    def __init__(self, team: Team = ALONE) -> None:
        self._team = team
        self._cap: Tensor | None = None

    def __call__(self, tokens: Tensor) -> Tensor:
        norms = tokens.norm(dim=1, keepdim=True)
        caps = self._team.each(norms.quantile(_CLIP_QUANTILE)).cummax(0).values
        caps = caps if self._cap is None else caps.maximum(self._cap)
        self._cap = caps[-1]
        shrinking: Tensor = caps[self._team.rank] / norms.clamp_min(TINY)
        return tokens * shrinking.clamp_max(1)


class CurvatureFit:
    """One pass of the fixed point: each side is a second moment weighted by the other side."""

    def __init__(
        self, estimator: Estimator, previous: Curvature | None = None, team: Team = ALONE
    ) -> None:
        self._estimator, self._team = estimator, team
        self._clip_x, self._clip_delta = NormClipper(team), NormClipper(team)
        self._forms: Curvature | None = None  # None stands for the identities of a cold start
        if previous is not None and estimator != "diagonal":
            form = damped_inverse if estimator == "kl" else unit_trace
            self._forms = Curvature(form(previous.a), form(previous.g))
        self._a: Tensor | None = None
        self._g: Tensor | None = None
        self._tokens = 0

    def add(self, x: Tensor, delta: Tensor, *, counts: bool = True) -> None:
        """x [tokens, n], delta [tokens, m]"""
        x, delta = self._clip_x(x.float()), self._clip_delta(delta.float())
        dense, forms = self._estimator != "diagonal", self._forms
        if self._a is None or self._g is None:
            self._a, self._g = (t.new_zeros([t.shape[1]] * (1 + dense)) for t in (x, delta))
        if not counts:
            return
        if dense:
            self._a.addmm_((x * _mean_quadratic(delta, forms.g if forms else None)).T, x)
            self._g.addmm_((delta * _mean_quadratic(x, forms.a if forms else None)).T, delta)
        else:
            self._a += x.square().sum(0)
            self._g += delta.square().sum(0) * x.square().mean()
        self._tokens += len(x)

    def result(self) -> Curvature:
        assert self._a is not None and self._g is not None, "the layer saw no tokens"
        g = self._team.sum(self._g).div_(sum(self._team.gather(self._tokens)))
        if self._forms is not None and self._estimator == "nkp":
            g /= self._forms.a.square().sum() / len(self._forms.a)
        return Curvature(unit_trace(self._team.sum(self._a)), g)


def _mean_quadratic(tokens: Tensor, form: Tensor | None) -> Tensor:
    """tᵀ F t / d for each token: [tokens, d] → [tokens, 1]"""
    return ((tokens if form is None else tokens @ form) * tokens).mean(1, keepdim=True)


class InputMoments:
    """The fresh input statistic: the plain second moment of what a layer is given now."""

    def __init__(
        self, width: int, device: torch.device, team: Team = ALONE, *, dense: bool
    ) -> None:
        self._team, self._clip = team, NormClipper(team)
        self._second = torch.zeros((width, width) if dense else (width,), device=device)
        self._first = torch.zeros(width, device=device)
        self._tokens = 0

    def add(self, x: Tensor, *, counts: bool = True) -> None:
        x = self._clip(x.float())
        if counts:
            self._first += x.sum(0)
            self._second += x.T @ x if self._second.ndim == 2 else x.square().sum(0)
            self._tokens += len(x)

    def merge(self) -> None:
        """Add what the other ranks saw."""
        self._team.sum(self._first)
        self._team.sum(self._second)
        self._tokens = sum(self._team.gather(self._tokens))

    def mean(self) -> Tensor:
        return self._first / self._tokens

    def second_moment(self, *, centered: bool) -> Tensor:
        second, mean = self._second / self._tokens, self.mean()
        if not centered:
            return second
        square = mean.outer(mean) if second.ndim == 2 else mean.square()
        # A little of the mean stays, so that rounding cannot make the result indefinite.
        return second - 0.999 * square
