"""Kron-LB-ADMM: fit diag(s1) · U · Vᵀ · diag(s2) to one weight under a two-sided metric.

Every tensor may have a leading dimension of experts, which are then fitted as a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Literal

import torch
from torch import Tensor

from .curvature import TINY
from .metric import Side, Spectrum, eigh

Balance = Literal["columns", "frobenius"]

_POWER_ITERATIONS = 5
_CONJUGATE_STEPS = 3
_LEAST_REST = 0.05  # of eigenvalues whose mean is 1; below it, those steps are too few
_MATRIX = -2, -1


@dataclass(frozen=True, slots=True)
class Schedule:
    """A pair goes from its first value to its last over the iterations."""

    penalty: tuple[float, float]
    ridge: tuple[float, float]
    softness: tuple[float, float] = (0.0, 0.0)  # below this share of its size, a proxy is undecided
    penalty_power: float = 1.0  # above 1, the penalty lingers at its low values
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
    u: Tensor  # latents [m, r]; their signs are the factor
    v: Tensor  # latents [n, r]
    s1: Tensor  # [m]
    s2: Tensor  # [n]

    def dense(self) -> Tensor:
        return scaled(sign(self.u) @ sign(self.v).mT, self.s1, self.s2)


def scaled(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    return rows[..., None] * matrix * columns[..., None, :]


def sign(x: Tensor) -> Tensor:
    """±1 by the sign bit, so that zero gives +1."""
    return torch.copysign(x.new_ones(()), x)


def svid(proxy: Tensor, softness: float = 0.0) -> Tensor:
    """The signs of a [d, r] matrix times the best rank-one fit of its magnitudes.

    With `softness`, a sign is a ramp, which leaves a doubtful one free to settle later.
    """
    magnitude = proxy.abs()
    rows = magnitude.mean(-1, keepdim=True)
    for _ in range(_POWER_ITERATIONS):
        columns = rows.mT @ magnitude
        columns /= columns.norm(dim=-1, keepdim=True).clamp_min(TINY)
        rows = magnitude @ columns.mT
    sizes = rows * columns
    if softness:
        torch.minimum(sizes, magnitude.div_(softness), out=sizes)
    return sizes.copysign_(proxy)


def solve_sylvester(left: Spectrum, right: Tensor, alpha: Tensor | float, b: Tensor) -> Tensor:
    """X [d, r] with C X R + α X = B, for C [d, d] and R [r, r]. X and B are in `left`'s basis.

    Where most eigenvalues of C are equal, R needs no eigensystem, which is slow on any device.
    """
    if left.complete or left.rest < _LEAST_REST:
        return _solve_exactly(left, right, alpha, b)
    identity = torch.eye(right.shape[-1], device=b.device)
    root = torch.linalg.cholesky_ex(left.rest * right + alpha * identity).L
    times, inverse = left.product, torch.cholesky_inverse(root)
    flat = times(b, inverse)  # right in every direction but the leading ones
    if not left.values.shape[-1]:
        return flat
    along, q = times(left.vectors.mT, flat), left.values[..., None] / left.rest
    solved = _conjugate_gradients(lambda x: q * x + alpha * (1 - q) * (x @ inverse), along)
    return flat.add_(times(left.vectors, solved - along))


def _solve_exactly(left: Spectrum, right: Tensor, alpha: Tensor | float, b: Tensor) -> Tensor:
    times, (nu, s) = left.product, eigh(right)
    gain = 1 / (left.values[..., None] * nu[..., None, :] + alpha)
    if left.complete:
        return times(times(b, s).mul_(gain), s.mT)
    along = times(times(left.vectors.mT, b), s)
    flat_gain = 1 / (left.rest * nu[..., None, :] + alpha)
    flat = times(b, times(s * flat_gain, s.mT))
    return flat.add_(times(left.vectors, times(along * (gain - flat_gain), s.mT)))


def _conjugate_gradients(apply: Callable[[Tensor], Tensor], b: Tensor) -> Tensor:
    """Solve apply(x) = b, where each row is a positive definite system of its own."""
    x, residual, direction = torch.zeros_like(b), b, b
    size = b.square().sum(-1, keepdim=True)
    for _ in range(_CONJUGATE_STEPS):
        image = apply(direction)
        step = size / (direction * image).sum(-1, keepdim=True).clamp_min(TINY)
        x, residual = x.addcmul(step, direction), residual.addcmul(step, image, value=-1)
        size, before = residual.square().sum(-1, keepdim=True), size
        direction = residual.addcmul(size / before.clamp_min(TINY), direction)
    return x


def factorize(
    weight: Tensor,
    out_side: Side,
    in_side: Side,
    rank: int,
    iterations: int,
    generator: torch.Generator,
    on_iteration: Callable[[], None] = lambda: None,
    balance: Balance = "columns",
    dtype: torch.dtype = torch.float32,
    schedule: Schedule = PLAIN,
) -> Factors:
    """weight [m, n]; `out_side` comes from G, and `in_side` from A.

    `dtype` is of the products inside the iterations. The state and the eigensystems stay FP32.
    """
    if weight.shape[-2] < weight.shape[-1]:
        settings = rank, iterations, generator, on_iteration, balance, dtype, schedule
        other = factorize(weight.mT, in_side, out_side, *settings)
        return Factors(other.v, other.u, other.s2, other.s1)
    target = scaled(weight, out_side.scale, in_side.scale)
    # Gradients can be of any size; the solver always sees a target of unit mean square.
    peak = target.abs().amax(_MATRIX, keepdim=True).clamp_min(TINY)
    size = ((target / peak).square().mean(_MATRIX, keepdim=True).sqrt() * peak).clamp_min(TINY)
    g, a = out_side.spectrum, in_side.spectrum
    metric_target = g.times(a.times(target.mT / size).mT)  # M = G W A
    coupling = a.to_basis(g.to_basis(metric_target).mT).mT.to(dtype)
    left, right = g.with_products_in(dtype), a.with_products_in(dtype)
    starts = (
        torch.randn(*weight.shape[:-2], d, rank, generator=generator).to(weight)
        for d in weight.shape[-2:]
    )
    u, v = map(_Variable, (left, right), starts, (schedule, schedule))
    for step in range(iterations):
        done = step / max(iterations - 1, 1)
        fixed = _unit_columns(v.projected)
        u.update(right.gram(fixed), left.product(coupling, fixed), done)
        fixed = _unit_columns(u.projected)
        v.update(left.gram(fixed), right.product(coupling.mT, fixed), done)
        on_iteration()
    proxy_u, proxy_v = g.from_basis(u.proxy), a.from_basis(v.proxy)
    factors = extract_scales(proxy_u, proxy_v, balance)
    gain = best_gain(factors.dense(), metric_target, g, a)
    return _rescale_rows(factors, gain * size[..., 0] / out_side.scale, 1 / in_side.scale, balance)


class _Variable:
    """One factor's state: its projection Z, and the proxy X + dual that Z came from.

    Both stay in the spectrum's basis and only SVID leaves it, so a step rotates just twice.
    """

    def __init__(self, left: Spectrum, start: Tensor, schedule: Schedule) -> None:
        self.left, self._schedule = left, schedule
        self._relaxations = chain([1.0], repeat(schedule.relaxation))  # the start is only noise
        self.proxy = left.to_basis(start)
        self.projected = left.to_basis(svid(start))

    def update(self, gram: Tensor, pull: Tensor, done: float) -> None:
        schedule = self._schedule
        rho = _between(schedule.penalty, done**schedule.penalty_power)
        dual = self.proxy.sub_(self.projected).mul_(schedule.dual_decay)
        # One penalty on both sides: a larger one in B would grow Z at every step, up to overflow.
        penalty = rho * gram.diagonal(0, *_MATRIX).mean(-1)[..., None, None]
        b = pull.addcmul_(self.projected, penalty).addcmul_(dual, -penalty)
        solved = solve_sylvester(self.left, gram, penalty + _between(schedule.ridge, done), b)
        self.proxy = dual.add_(solved.lerp_(self.projected, 1 - next(self._relaxations)))
        softness = _between(schedule.softness, done) if done < 1 else 0.0
        self.projected = self.left.to_basis(svid(self.left.from_basis(self.proxy), softness))


def _between(ends: tuple[float, float], share: float) -> float:
    return ends[0] + (ends[1] - ends[0]) * share


def _unit_columns(x: Tensor) -> Tensor:
    return x / _column_norms(x)


def _column_norms(x: Tensor) -> Tensor:
    return x.square().sum(-2, keepdim=True).sqrt().clamp_min(TINY)


def extract_scales(proxy_u: Tensor, proxy_v: Tensor, balance: Balance) -> Factors:
    """Each scale is its row's mean magnitude: in the proxy, or in Z with unit columns of U."""
    if balance == "frobenius":
        return Factors(proxy_u, proxy_v, proxy_u.abs().mean(-1), proxy_v.abs().mean(-1))
    z_u, z_v = svid(proxy_u), svid(proxy_v)
    norms = _column_norms(z_u)
    return Factors(proxy_u / norms, proxy_v, (z_u / norms).abs().mean(-1), z_v.abs().mean(-1))


def best_gain(fit: Tensor, metric_target: Tensor, g: Spectrum, a: Spectrum) -> Tensor:
    """argmin over c of ‖W - c Ŵ‖. The ridge and the penalty leave Ŵ about a tenth too small."""
    curvature = (fit * g.times(a.times(fit.mT).mT)).sum(_MATRIX)
    return ((fit * metric_target).sum(_MATRIX) / curvature.clamp_min(TINY)).clamp_min(0)[..., None]


def _rescale_rows(factors: Factors, of_u: Tensor, of_v: Tensor, balance: Balance) -> Factors:
    """Multiply the rows through, and give both sides the same Frobenius norm or mean scale."""
    if balance == "frobenius":
        size_u = (factors.u * of_u[..., None]).norm(dim=_MATRIX)
        size_v = (factors.v * of_v[..., None]).norm(dim=_MATRIX)
    else:
        size_u, size_v = (factors.s1 * of_u).mean(-1), (factors.s2 * of_v).mean(-1)
    eta = (size_v.clamp_min(TINY).sqrt() / size_u.clamp_min(TINY).sqrt())[..., None]
    of_u, of_v = of_u * eta, of_v / eta
    u, v = factors.u * of_u[..., None], factors.v * of_v[..., None]
    return Factors(u, v, factors.s1 * of_u, factors.s2 * of_v)
