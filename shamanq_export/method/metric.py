"""From a shrunken statistic to the metric that ADMM works in: transport, then tempering."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import torch
from torch import Tensor

from .curvature import TINY, diagonal_of

_DIAGONAL_FLOOR = 1e-8  # relative to the mean
_SUBSPACE_ITERATIONS = 3
_OVERSAMPLING = 32


@dataclass(frozen=True, slots=True)
class Spectrum:
    """C = Q diag(values) Qᵀ + rest · (I - Q Qᵀ). With k = d it is exact; with k = 0, diagonal."""

    vectors: Tensor  # Q [d, k]
    values: Tensor  # [k]
    rest: float

    def times(self, x: Tensor) -> Tensor:
        """C X for X [d, r]"""
        along = (self.values - self.rest)[..., None] * (self.vectors.mT @ x)
        return (self.vectors @ along).add_(x, alpha=self.rest)

    @property
    def complete(self) -> bool:
        return self.values.shape[-1] == self.vectors.shape[-2]

    def with_products_in(self, dtype: torch.dtype) -> "Spectrum":
        return Spectrum(self.vectors.to(dtype), self.values, self.rest)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        """In the precision of the vectors, with an FP32 result."""
        return (left.to(self.vectors.dtype) @ right.to(self.vectors.dtype)).float()

    def to_basis(self, x: Tensor) -> Tensor:
        """X [d, r] as the solver holds it: in the eigenbasis if that is complete, else as it is."""
        return self.product(self.vectors.mT, x) if self.complete else x

    def from_basis(self, x: Tensor) -> Tensor:
        return self.product(self.vectors, x) if self.complete else x

    def gram(self, x: Tensor) -> Tensor:
        """Xᵀ C X, from `to_basis(X)`"""
        along = x if self.complete else self.product(self.vectors.mT, x)
        gram = self.product(along.mT, (self.values - self.rest)[..., None] * along)
        return gram.add_(self.product(x.mT, x), alpha=self.rest) if self.rest else gram


@dataclass(frozen=True, slots=True)
class Side:
    """One side of a layer's metric."""

    scale: Tensor  # the diagonal map [d]
    spectrum: Spectrum  # of the transported statistic

    def tempered(self, exponent: float) -> "Side":
        return Side(self.scale, temper(self.spectrum, exponent))

    def times(self, x: Tensor) -> Tensor:
        """D C D X for X [d, r]"""
        return self.scale[..., None] * self.spectrum.times(self.scale[..., None] * x)


def stacked(sides: Sequence[Side]) -> Side:
    """For a batch of experts. A metric's size does not move its optimum, so all get one `rest`."""
    spectra, scale = [side.spectrum for side in sides], torch.stack([s.scale for s in sides])
    if all(spectrum is spectra[0] for spectrum in spectra):
        return Side(scale, spectra[0])
    rest = fmean(spectrum.rest for spectrum in spectra)
    values = [s.values * (rest / max(s.rest, 0.1 * rest) if rest else 1) for s in spectra]
    return Side(
        scale, Spectrum(torch.stack([s.vectors for s in spectra]), torch.stack(values), rest)
    )


def prepare_side(
    statistic: Tensor, kept: int = 0, generator: torch.Generator | None = None
) -> Side:
    """`kept` > 0 finds only that many eigenvalues and takes the others as equal."""
    scale = diagonal_map(statistic)
    if statistic.ndim == 1:
        return Side(scale, Spectrum(scale.new_zeros(len(scale), 0), scale.new_zeros(0), 1.0))
    correlation = transport(statistic, scale)
    if 0 < kept < len(scale) - _OVERSAMPLING:
        return Side(scale, leading_spectrum(correlation, kept, generator))
    return Side(scale, full_spectrum(correlation))


def diagonal_map(statistic: Tensor) -> Tensor:
    diagonal = diagonal_of(statistic)
    return diagonal.clamp_min((_DIAGONAL_FLOOR * diagonal.mean()).clamp_min(TINY)).sqrt()


def transport(statistic: Tensor, scale: Tensor) -> Tensor:
    """D⁻¹ S D⁻¹. Where the floor was hit, the diagonal is put back to one."""
    return (statistic / scale[:, None] / scale).fill_diagonal_(1)


def full_spectrum(matrix: Tensor) -> Spectrum:
    values, vectors = eigh(matrix)
    return Spectrum(vectors, values, 0.0)


def leading_spectrum(matrix: Tensor, kept: int, generator: torch.Generator | None) -> Spectrum:
    """By subspace iteration, in O(d² k) where the full decomposition takes O(d³)."""
    basis = torch.randn(len(matrix), kept + _OVERSAMPLING, generator=generator).to(matrix)
    for _ in range(_SUBSPACE_ITERATIONS):
        basis = torch.linalg.qr(matrix @ basis).Q
    values, rotation = eigh(basis.T @ matrix @ basis)
    rest = (matrix.trace() - values[-kept:].sum()).clamp_min(0) / (len(matrix) - kept)
    return Spectrum(basis @ rotation[:, -kept:], values[-kept:], float(rest))


def temper(spectrum: Spectrum, exponent: float) -> Spectrum:
    """Raise the eigenvalues to a power, and keep their sum."""
    size, kept = spectrum.vectors.shape
    values, rest = spectrum.values**exponent, spectrum.rest**exponent
    trace = float(spectrum.values.sum()) + (size - kept) * spectrum.rest
    factor = trace / (float(values.sum()) + (size - kept) * rest)
    return Spectrum(spectrum.vectors, factor * values, factor * rest)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Of a positive semidefinite matrix, eigenvalues ascending."""
    try:
        values, vectors = torch.linalg.eigh(matrix)
    except (torch.linalg.LinAlgError, NotImplementedError):  # type: ignore[attr-defined]
        # FP32 can fail to converge on repeated eigenvalues, and some devices lack the routine.
        parts = torch.linalg.eigh(matrix.cpu().double())
        values, vectors = (part.float().to(matrix.device) for part in parts)
    return values.clamp_min(0), vectors


def squared_norm(error: Tensor, in_side: Side, out_side: Side) -> float:
    """tr(Eᵀ G E A) for E [m, n]"""
    return float((out_side.times(error) * in_side.times(error.mT).mT).sum())
