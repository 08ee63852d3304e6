"""Kron-LB-ADMM, the paper's Algorithm 2: fit diag(s1) · U · Vᵀ · diag(s2) to one weight.

Every tensor may have a leading dimension of experts, which are then fitted as a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from ..linalg import TINY
from .metric import Side, Spectrum, eigh

Balance = Literal["columns", "frobenius"]

_POWER_ITERATIONS = 5
_CONJUGATE_STEPS = 3
_LEAST_REST = 0.05  # of eigenvalues whose mean is 1; below it, those steps are too few
_MATRIX = -2, -1  # the dimensions of one expert's matrix


@dataclass(frozen=True, slots=True)
class Schedule:
    """Each pair goes from its first value to its second over the iterations."""

    penalty: tuple[float, float]  # ρ
    ridge: tuple[float, float]  # λ
    softness: tuple[float, float] = (0.0, 0.0)  # see `svid`
    penalty_power: float = 1.0  # above 1, the penalty stays longer at its low values
    relaxation: float = 1.0  # above 1, each solve overshoots
    dual_decay: float = 1.0


PLAIN = Schedule(penalty=(0.0, 1.0), ridge=(0.03, 0.03))
# Found by a search on one layer. It gets as far as PLAIN in about half of the iterations.
ANNEALED = Schedule(
    penalty=(0.2, 0.9),
    ridge=(0.2, 0.04),
    softness=(0.72, 0.08),
    penalty_power=1.4,
    relaxation=1.65,
    dual_decay=0.87,
)
SCHEDULES = {"plain": PLAIN, "annealed": ANNEALED}


@dataclass(frozen=True, slots=True)
class Factors:
    u: Tensor  # latents [m, r], whose signs are the factor
    v: Tensor  # latents [n, r]
    s1: Tensor  # [m]
    s2: Tensor  # [n]

    def dense(self) -> Tensor:
        return scaled(sign(self.u) @ sign(self.v).mT, self.s1, self.s2)


def factorize(
    weight: Tensor,
    out_side: Side,
    in_side: Side,
    rank: int,
    iterations: int,
    generator: torch.Generator,
    *,
    schedule: Schedule = PLAIN,
    balance: Balance = "columns",
    dtype: torch.dtype = torch.float32,
    on_iteration: Callable[[], None] = lambda: None,
) -> Factors:
    """Fit factors to a weight [m, n]. `out_side` comes from G, and `in_side` from A.

    `dtype` is for the products inside the iterations. The state and the eigensystems stay FP32.
    """
    is_wide = weight.shape[-2] < weight.shape[-1]
    if is_wide:  # U is always the taller factor while it is solved for
        weight = weight.mT
        out_side, in_side = in_side, out_side

    target = scaled(weight, out_side.scale, in_side.scale)
    # G can have any scale, but the ridge is fixed, so the target is brought to unit mean square.
    peak = target.abs().amax(_MATRIX, keepdim=True).clamp_min(TINY)
    size = ((target / peak).square().mean(_MATRIX, keepdim=True).sqrt() * peak).clamp_min(TINY)
    g, a = out_side.spectrum, in_side.spectrum
    metric_target = g.times(a.times(target.mT / size).mT)  # M = G W A
    coupling = a.to_basis(g.to_basis(metric_target).mT).mT.to(dtype)  # M, in both eigenbases
    left = g.with_products_in(dtype)
    right = a.with_products_in(dtype)

    *experts, rows, columns = weight.shape
    u = _Variable(left, torch.randn(*experts, rows, rank, generator=generator).to(weight), schedule)
    v = _Variable(
        right, torch.randn(*experts, columns, rank, generator=generator).to(weight), schedule
    )
    for step in range(iterations):
        progress = step / max(iterations - 1, 1)
        fixed_v = _unit_columns(v.projected)
        u.update(right.gram(fixed_v), left.product(coupling, fixed_v), progress)
        fixed_u = _unit_columns(u.projected)
        v.update(left.gram(fixed_u), right.product(coupling.mT, fixed_u), progress)
        on_iteration()

    factors = extract_scales(g.from_basis(u.proxy), a.from_basis(v.proxy), balance)
    gain = best_gain(factors.dense(), metric_target, g, a)
    row_factors = gain * size[..., 0] / out_side.scale
    factors = _rescaled(factors, row_factors, 1 / in_side.scale, balance)
    if is_wide:
        return Factors(u=factors.v, v=factors.u, s1=factors.s2, s2=factors.s1)
    return factors


class _Variable:
    """One factor's state in ADMM: its projection Z, and the proxy X + dual that Z came from.

    Both stay in the spectrum's basis. Only SVID needs the original one, so a step rotates twice.
    """

    def __init__(self, spectrum: Spectrum, start: Tensor, schedule: Schedule) -> None:
        self.proxy = spectrum.to_basis(start)
        self.projected = spectrum.to_basis(svid(start))
        self._spectrum = spectrum
        self._schedule = schedule
        self._relaxation = 1.0  # the first solve does not overshoot, since the start is only noise

    def update(self, gram: Tensor, pull: Tensor, progress: float) -> None:
        """Solve for this factor while the other one, F, is fixed, and project the solution.

        `gram` is Fᵀ C F under the other side's metric C, and `pull` is M F. `progress` goes from 0
        to 1 over the iterations.
        """
        schedule = self._schedule
        spectrum = self._spectrum
        rho = _interpolate(schedule.penalty, progress**schedule.penalty_power)
        ridge = _interpolate(schedule.ridge, progress)
        dual = self.proxy.sub_(self.projected).mul_(schedule.dual_decay)
        # Both sides of the equation take the same penalty. A larger one on the right would make Z
        # grow at every step, until it overflows.
        penalty = rho * gram.diagonal(0, *_MATRIX).mean(-1)[..., None, None]
        right_side = pull.addcmul_(self.projected, penalty).addcmul_(dual, -penalty)
        solved = solve_sylvester(spectrum, gram, penalty + ridge, right_side)
        self.proxy = dual.add_(solved.lerp_(self.projected, 1 - self._relaxation))
        self._relaxation = schedule.relaxation
        softness = _interpolate(schedule.softness, progress) if progress < 1 else 0.0
        self.projected = spectrum.to_basis(svid(spectrum.from_basis(self.proxy), softness))


def scaled(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return diag(rows) · matrix · diag(columns)."""
    return rows[..., None] * matrix * columns[..., None, :]


def sign(x: Tensor) -> Tensor:
    """Return ±1 by the sign bit, so that zero gives +1."""
    return torch.copysign(x.new_ones(()), x)


def svid(proxy: Tensor, softness: float = 0.0) -> Tensor:
    """Return the signs of a [d, r] matrix times the best rank-one fit of its magnitudes.

    With `softness`, an entry below that share of its fitted magnitude gets only a part of its sign.
    So a doubtful sign stays free to settle in a later iteration.
    """
    magnitude = proxy.abs()
    rows = magnitude.mean(-1, keepdim=True)
    for _ in range(_POWER_ITERATIONS):
        columns = rows.mT @ magnitude
        columns /= columns.norm(dim=-1, keepdim=True).clamp_min(TINY)
        rows = magnitude @ columns.mT
    fitted = rows * columns
    if softness:
        torch.minimum(fitted, magnitude.div_(softness), out=fitted)
    return fitted.copysign_(proxy)


def solve_sylvester(left: Spectrum, right: Tensor, alpha: Tensor | float, b: Tensor) -> Tensor:
    """Solve C X R + α X = B for X [d, r], where C is `left`. X and B are in `left`'s basis.

    Where most eigenvalues of C are equal, this avoids the eigensystem of R, which is slow.
    """
    if left.complete or left.rest < _LEAST_REST:
        return _solve_by_eigensystems(left, right, alpha, b)
    times = left.product
    identity = torch.eye(right.shape[-1], device=b.device)
    inverse = torch.cholesky_inverse(
        torch.linalg.cholesky_ex(left.rest * right + alpha * identity).L
    )
    solution = times(b, inverse)  # exact in every direction but the leading eigenvectors'
    if not left.values.shape[-1]:
        return solution
    along = times(left.vectors.mT, solution)
    ratio = left.values[..., None] / left.rest
    solved = _conjugate_gradients(lambda x: ratio * x + alpha * (1 - ratio) * (x @ inverse), along)
    return solution.add_(times(left.vectors, solved - along))


def extract_scales(proxy_u: Tensor, proxy_v: Tensor, balance: Balance) -> Factors:
    """Take each row's mean magnitude as its scale.

    NanoQuant's balance reads them off the proxies. Ours reads them off the projections, with the
    columns of U at unit length.
    """
    if balance == "frobenius":
        return Factors(proxy_u, proxy_v, proxy_u.abs().mean(-1), proxy_v.abs().mean(-1))
    projected_u = svid(proxy_u)
    projected_v = svid(proxy_v)
    norms = _column_norms(projected_u)
    s1 = (projected_u / norms).abs().mean(-1)
    return Factors(proxy_u / norms, proxy_v, s1, projected_v.abs().mean(-1))


def best_gain(fit: Tensor, metric_target: Tensor, g: Spectrum, a: Spectrum) -> Tensor:
    """Return the c that minimizes ‖W - c Ŵ‖. The ridge and penalty leave Ŵ a tenth too small."""
    fit_norm = (fit * g.times(a.times(fit.mT).mT)).sum(_MATRIX)
    return ((fit * metric_target).sum(_MATRIX) / fit_norm.clamp_min(TINY)).clamp_min(0)[..., None]


def _solve_by_eigensystems(
    left: Spectrum, right: Tensor, alpha: Tensor | float, b: Tensor
) -> Tensor:
    times = left.product
    right_values, right_vectors = eigh(right)
    gain = 1 / (left.values[..., None] * right_values[..., None, :] + alpha)
    if left.complete:
        return times(times(b, right_vectors).mul_(gain), right_vectors.mT)
    along = times(times(left.vectors.mT, b), right_vectors)
    rest_gain = 1 / (left.rest * right_values[..., None, :] + alpha)
    solution = times(b, times(right_vectors * rest_gain, right_vectors.mT))
    return solution.add_(times(left.vectors, times(along * (gain - rest_gain), right_vectors.mT)))


def _conjugate_gradients(apply: Callable[[Tensor], Tensor], b: Tensor) -> Tensor:
    """Solve apply(x) = b, where each row is a positive definite system of its own."""
    x = torch.zeros_like(b)
    residual = b
    direction = b
    norm = b.square().sum(-1, keepdim=True)
    for _ in range(_CONJUGATE_STEPS):
        image = apply(direction)
        step = norm / (direction * image).sum(-1, keepdim=True).clamp_min(TINY)
        x = x.addcmul(step, direction)
        residual = residual.addcmul(step, image, value=-1)
        previous_norm = norm
        norm = residual.square().sum(-1, keepdim=True)
        direction = residual.addcmul(norm / previous_norm.clamp_min(TINY), direction)
    return x


def _interpolate(ends: tuple[float, float], share: float) -> float:
    return ends[0] + (ends[1] - ends[0]) * share


def _unit_columns(x: Tensor) -> Tensor:
    return x / _column_norms(x)


def _column_norms(x: Tensor) -> Tensor:
    return x.square().sum(-2, keepdim=True).sqrt().clamp_min(TINY)


def _rescaled(factors: Factors, of_u: Tensor, of_v: Tensor, balance: Balance) -> Factors:
    """Multiply each row of U and V by a factor, and give both the same norm or mean scale."""
    if balance == "frobenius":
        size_u = (factors.u * of_u[..., None]).norm(dim=_MATRIX)
        size_v = (factors.v * of_v[..., None]).norm(dim=_MATRIX)
    else:
        size_u = (factors.s1 * of_u).mean(-1)
        size_v = (factors.s2 * of_v).mean(-1)
    eta = (size_v.clamp_min(TINY).sqrt() / size_u.clamp_min(TINY).sqrt())[..., None]
    of_u = of_u * eta
    of_v = of_v / eta
    return Factors(
        u=factors.u * of_u[..., None],
        v=factors.v * of_v[..., None],
        s1=factors.s1 * of_u,
        s2=factors.s2 * of_v,
    )
