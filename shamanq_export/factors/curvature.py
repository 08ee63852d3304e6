"""Estimate a layer's Hessian as A ⊗ G, from its inputs x and the gradients δ of its outputs.

The paper calls the pair (A, G) the layer's *curvature*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..linalg import TINY, unit_trace

Estimator = Literal["kl", "nkp", "diagonal"]

_CLIP_QUANTILE = 0.999
_DAMPING = 0.01
# An expert's statistic gains so many tokens of the mean of all experts.
_PRIOR_TOKENS_PER_DIMENSION = 0.5  # if it is a matrix
_PRIOR_TOKENS_OF_A_DIAGONAL = 32


@dataclass(frozen=True, slots=True)
class Curvature:
    a: Tensor  # over the inputs, with a mean eigenvalue of 1
    g: Tensor  # over the outputs; it carries the scale of A ⊗ G


def damped_inverse(statistic: Tensor) -> Tensor:
    """Return the inverse up to scale. It is damped since LayerNorm leaves a null direction."""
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
        """Return what each token must be multiplied by, as [tokens, 1]."""
        norms = tokens.norm(dim=1, keepdim=True)
        cap = norms.quantile(_CLIP_QUANTILE)
        self._cap = cap if self._cap is None else cap.maximum(self._cap)
        ratios: Tensor = self._cap / norms.clamp_min(TINY)
        return ratios.clamp_max(1)


class CurvatureFit:
    """One pass of the fixed-point iteration. Each side is weighted by the other side's last value.

    KL-Shampoo:                 A ∝ E[(δᵀ G⁻¹ δ) x xᵀ]    G ∝ E[(xᵀ A⁻¹ x) δ δᵀ]
    nearest Kronecker product:  A ∝ E[(δᵀ G δ) x xᵀ]      G ∝ E[(xᵀ A x) δ δᵀ]

    Without `dense_input`, A is left diagonal, which saves half of a pass whose A nothing reads.
    """

    def __init__(
        self, estimator: Estimator, previous: Curvature | None = None, *, dense_input: bool = True
    ) -> None:
        self._estimator = estimator
        self._is_g_dense = estimator != "diagonal"
        self._is_a_dense = self._is_g_dense and dense_input
        self._clip_x = NormClipper()
        self._clip_delta = NormClipper()
        # The matrices of the quadratic forms above. None stands for the identity of a cold start.
        self._form_a: Tensor | None = None
        self._form_g: Tensor | None = None
        if previous is not None and self._is_g_dense:
            form_of = damped_inverse if estimator == "kl" else unit_trace
            self._form_a = form_of(previous.a)
            self._form_g = form_of(previous.g) if self._is_a_dense else None
        self._a: Tensor | None = None
        self._g: Tensor | None = None
        self._tokens = 0

    def add(self, x: Tensor, delta: Tensor) -> None:
        """Add inputs x [tokens, n] and gradients δ [tokens, m]."""
        x = self._clip_x(x.float())
        delta = self._clip_delta(delta.float())
        if self._a is None or self._g is None:
            self._a = x.new_zeros(_statistic_shape(x.shape[1], dense=self._is_a_dense))
            self._g = x.new_zeros(_statistic_shape(delta.shape[1], dense=self._is_g_dense))
        if self._is_a_dense:
            self._a.addmm_((x * _mean_quadratic(delta, self._form_g)).T, x)
        else:
            self._a += x.square().sum(0)
        if self._is_g_dense:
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


class InputMoments:
    """The mean and the second moment of a layer's inputs, with no weighting."""

    def __init__(self, width: int, device: torch.device, *, dense: bool) -> None:
        self._clip = NormClipper()
        self._second = torch.zeros(_statistic_shape(width, dense=dense), device=device)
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
        second = self._second / self._tokens
        if not centered:
            return second
        mean = self.mean()
        squared_mean = mean.outer(mean) if second.ndim == 2 else mean.square()
        # A little of the mean stays, so that rounding cannot make the result indefinite.
        return second - 0.999 * squared_mean


class ExpertMoments:
    """The second moment of each expert's tokens.

    An expert that saw few tokens has its statistic shrunk towards the mean of all experts.
    """

    def __init__(self, *, dense: bool) -> None:
        self._is_dense = dense
        self._clip = NormClipper()
        self._sums: Tensor | None = None
        self._tokens: list[int] = []

    def add(self, tokens: Tensor, counts: Sequence[int]) -> None:
        """Add tokens [all, d] that are sorted by expert. `counts` says how many each expert has."""
        tokens = self._clip(tokens.float())
        if self._sums is None:
            shape = _statistic_shape(tokens.shape[1], dense=self._is_dense)
            self._sums = tokens.new_zeros(len(counts), *shape)
            self._tokens = [0] * len(counts)
        for expert, routed in enumerate(tokens.split(list(counts))):
            self._sums[expert] += routed.T @ routed if self._is_dense else routed.square().sum(0)
            self._tokens[expert] += len(routed)

    def result(self) -> Tensor:
        """Return [experts, d, d] or [experts, d]. It overwrites the sums, so it works only once."""
        assert self._sums is not None, "the layer saw no tokens"
        if self._is_dense:
            prior_tokens = self._sums.shape[1] * _PRIOR_TOKENS_PER_DIMENSION
        else:
            prior_tokens = _PRIOR_TOKENS_OF_A_DIAGONAL
        self._sums += self._sums.sum(0) * (prior_tokens / sum(self._tokens))
        for total, tokens in zip(self._sums, self._tokens, strict=True):
            total /= tokens + prior_tokens
        return self._sums


def _statistic_shape(width: int, *, dense: bool) -> tuple[int, ...]:
    return (width, width) if dense else (width,)


def _mean_quadratic(tokens: Tensor, form: Tensor | None) -> Tensor:
    """Return tᵀ F t / d for each token t of [tokens, d], as [tokens, 1]."""
    return ((tokens if form is None else tokens @ form) * tokens).mean(1, keepdim=True)
