"""From a shrunken statistic to the metric that ADMM works in: transport, and then tempering."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from ..linalg import TINY, diagonal_of

_DIAGONAL_FLOOR = 1e-8  # relative to the mean
_SUBSPACE_ITERATIONS = 3
_OVERSAMPLING = 32


@dataclass(frozen=True, slots=True)
class Spectrum:
    """A [d, d] matrix by its k leading eigenpairs: C = Q diag(values) Qᵀ + rest · (I - Q Qᵀ).

    With k = d it is exact, and with k = 0 a multiple of the identity.
    """

    vectors: Tensor  # Q [d, k]
    values: Tensor  # [k]
    rest: float  # the value that all other eigenvalues are taken to have

    @property
    def complete(self) -> bool:
        return self.values.shape[-1] == self.vectors.shape[-2]

    def times(self, x: Tensor) -> Tensor:
        """Return C X for X [d, r]."""
        along = (self.values - self.rest)[..., None] * (self.vectors.mT @ x)
        return (self.vectors @ along).add_(x, alpha=self.rest)

    def with_products_in(self, dtype: torch.dtype) -> "Spectrum":
        return Spectrum(self.vectors.to(dtype), self.values, self.rest)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        """Multiply two matrices in the precision of the eigenvectors, with an FP32 result."""
        return (left.to(self.vectors.dtype) @ right.to(self.vectors.dtype)).float()

    def to_basis(self, x: Tensor) -> Tensor:
        """Return X [d, r] as the solver holds it: in the eigenbasis, if that is complete."""
        return self.product(self.vectors.mT, x) if self.complete else x

    def from_basis(self, x: Tensor) -> Tensor:
        return self.product(self.vectors, x) if self.complete else x

    def gram(self, x: Tensor) -> Tensor:
        """Return Xᵀ C X, given `to_basis(X)`."""
        along = x if self.complete else self.product(self.vectors.mT, x)
        gram = self.product(along.mT, (self.values - self.rest)[..., None] * along)
        return gram.add_(self.product(x.mT, x), alpha=self.rest) if self.rest else gram


@dataclass(frozen=True, slots=True)
class Side:
    """One side of a layer's metric, A or G, as D C D. D is diagonal, and C has a unit diagonal."""

    scale: Tensor  # D, the paper's diagonal map [d]
    spectrum: Spectrum  # of C, the transported statistic

    def tempered(self, exponent: float) -> "Side":
        return Side(self.scale, temper(self.spectrum, exponent))

    def times(self, x: Tensor) -> Tensor:
        """Return D C D X for X [d, r]."""
        return self.scale[..., None] * self.spectrum.times(self.scale[..., None] * x)


def stack_sides(sides: Sequence[Side]) -> Side:
    """Join the sides of a batch of experts.

    The batch needs one `rest`. Scaling a metric does not move its optimum, so each is scaled to it.
    """
    scale = torch.stack([side.scale for side in sides])
    spectra = [side.spectrum for side in sides]
    if all(spectrum is spectra[0] for spectrum in spectra):
        return Side(scale, spectra[0])
    rest = fmean(spectrum.rest for spectrum in spectra)
    values = [
        spectrum.values * (rest / max(spectrum.rest, 0.1 * rest) if rest else 1)
        for spectrum in spectra
    ]
    vectors = torch.stack([spectrum.vectors for spectrum in spectra])
    return Side(scale, Spectrum(vectors, torch.stack(values), rest))


def prepare_side(
    statistic: Tensor, eigenvalues: int = 0, generator: torch.Generator | None = None
) -> Side:
    """Transport and decompose a statistic. With `eigenvalues`, only so many are found."""
    scale = diagonal_map(statistic)
    if statistic.ndim == 1:
        return Side(scale, Spectrum(scale.new_zeros(len(scale), 0), scale.new_zeros(0), 1.0))
    correlation = transport(statistic, scale)
    if 0 < eigenvalues < len(scale) - _OVERSAMPLING:
        return Side(scale, leading_spectrum(correlation, eigenvalues, generator))
    return Side(scale, full_spectrum(correlation))


def diagonal_map(statistic: Tensor) -> Tensor:
    """Return D = diag(S)^½, with a floor."""
    diagonal = diagonal_of(statistic)
    floor = (_DIAGONAL_FLOOR * diagonal.mean()).clamp_min(TINY)
    return diagonal.clamp_min(floor).sqrt()


def transport(statistic: Tensor, scale: Tensor) -> Tensor:
    """Return D⁻¹ S D⁻¹. Its diagonal is set to one, also where D hit its floor."""
    return (statistic / scale[:, None] / scale).fill_diagonal_(1)


def full_spectrum(matrix: Tensor) -> Spectrum:
    values, vectors = eigh(matrix)
    return Spectrum(vectors, values, 0.0)


def leading_spectrum(matrix: Tensor, count: int, generator: torch.Generator | None) -> Spectrum:
    """Find the leading eigenpairs by subspace iteration, in O(d² k) and not O(d³)."""
    basis = torch.randn(len(matrix), count + _OVERSAMPLING, generator=generator).to(matrix)
    for _ in range(_SUBSPACE_ITERATIONS):
        basis = torch.linalg.qr(matrix @ basis).Q
    values, rotation = eigh(basis.T @ matrix @ basis)
    rest = (matrix.trace() - values[-count:].sum()).clamp_min(0) / (len(matrix) - count)
    return Spectrum(basis @ rotation[:, -count:], values[-count:], float(rest))


def temper(spectrum: Spectrum, exponent: float) -> Spectrum:
    """Raise the eigenvalues to a power, and keep their sum."""
    size, count = spectrum.vectors.shape
    values = spectrum.values**exponent
    rest = spectrum.rest**exponent
    trace = float(spectrum.values.sum()) + (size - count) * spectrum.rest
    factor = trace / (float(values.sum()) + (size - count) * rest)
    return Spectrum(spectrum.vectors, factor * values, factor * rest)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues, ascending, and the eigenvectors of a positive semidefinite matrix."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except (torch.linalg.LinAlgError, NotImplementedError):  # type: ignore[attr-defined]
        # FP32 can fail to converge on repeated eigenvalues, and some devices lack the routine.
        values, vectors = torch.linalg.eigh(matrix.cpu().double())
        values = values.float().to(matrix.device)
        vectors = vectors.float().to(matrix.device)
    return values.clamp_min(0), vectors


def squared_norm(error: Tensor, in_side: Side, out_side: Side) -> float:
    """Return tr(Eᵀ G E A) for E [m, n]."""
    return float((out_side.times(error) * in_side.times(error.mT).mT).sum())
