"""Incoherence processing: the scales and the rotation that make a matrix look Gaussian.

The same steps turn each Hessian into its LDL factor, which LDLQ feeds the errors through. Nothing
here depends on the rate, so one preparation serves every size of file.

An LDL factor is lower triangular, and is stored in FP16 as *strips*: each holds PANEL rows, from
the first column to the end of their block on the diagonal.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from shamanq_formats.filters import SEGMENT, rotation_blocks
from shamanq_formats.signs import padded
from shamanq_runtime.kernels.reference import rotate

from ..linalg import TINY, diagonal_of, shrink
from .codes import ROTATION

PANEL = SEGMENT  # columns that the encoder takes at once

_BALANCE = 0.3  # at 0 the columns get equal sizes, and at 1 also an equal diagonal of H
_INPUT_SCALE = 1 / 16  # the usual size of s2; it leaves both FP16 scales room for any weights
_LEAST_DAMPING = 0.08
_DAMPING_BY_WIDTH = 0.6  # is added when there are as many tokens as inputs
_DIAGONAL_FLOOR = 0.03  # of the median diagonal; a few huge dimensions dominate the mean
_OUTPUT_SHRINKAGE = 0.1
_OUTPUT_DAMPING = 0.7
_PROBES = 32
_ROWS_AT_ONCE = 1024
_SMALLEST_POWER = 1e-6  # of a row or column, relative to the mean


@dataclass(frozen=True, slots=True)
class InputSide:
    """The field names are also those of the stored tensors."""

    s2: Tensor  # FP16 [columns], with the rotation's random signs
    feedback: Tensor  # the strips of L, where the rotated H is Lᵀ diag(pivots) L
    pivots: Tensor  # [padded columns]


@dataclass(frozen=True, slots=True)
class OutputSide:
    s1: Tensor  # [rows], with the rotation's random signs
    feedback: Tensor  # the strips of G's factor, between segments; empty if G is diagonal
    costs: Tensor  # [segments]: the KL, if the segment's code had an error of 1


def input_side(
    hessian: Tensor, tokens: float, column_power: Tensor, generator: torch.Generator
) -> InputSide:
    """Prepare the columns of a matrix. `hessian` is H from so many tokens, and is overwritten.

    `column_power` is the mean square of each column of the weights. The fewer tokens there are for
    each dimension, the more H is damped.
    """
    diagonal = hessian.diagonal()
    damping = _LEAST_DAMPING + _DAMPING_BY_WIDTH * min(len(hessian) / max(tokens, 1), 4)
    diagonal += (
        damping * diagonal + _DIAGONAL_FLOOR * diagonal.median() + 1e-8 * diagonal.mean() + TINY
    )
    power = _floored(column_power)
    power = power / power.mean()
    balanced = (power / (diagonal / diagonal.mean()) ** _BALANCE) ** (1 / (2 + 2 * _BALANCE))
    s2 = _at_unit_power(balanced, power) * _INPUT_SCALE * random_signs(power, generator)
    s2 = to_half(s2)
    root = _upper_cholesky_factor(hessian, s2.float())
    pivots = root.diagonal().clone()
    return InputSide(s2, _to_strips(root.div_(pivots).T), pivots.square())


def output_side(
    hessian: Tensor, row_power: Tensor, inputs: InputSide, generator: torch.Generator
) -> OutputSide:
    """Prepare the rows of a matrix. `hessian` is G, or its diagonal.

    `row_power` is the mean square of each row of the weights, after they are divided by s2.
    """
    diagonal = shrink(diagonal_of(hessian), _OUTPUT_SHRINKAGE) + TINY
    power = _floored(row_power)
    s1 = _at_unit_power((power / (diagonal / diagonal.mean())) ** 0.25, power)
    s1 = s1 * random_signs(power, generator)
    cost_of_a_row = inputs.pivots.sum() / 2
    if hessian.ndim == 1 or len(hessian) <= SEGMENT:
        costs = cost_of_a_row * sum_by_segment(diagonal * s1.square())
        return OutputSide(s1, s1.new_zeros(0, dtype=torch.half), costs)

    # The rows of a segment are rounded together, so the factor is a block LDL.
    damped = hessian / (1 + _OUTPUT_DAMPING)
    damped.diagonal().copy_(diagonal)
    root = _upper_cholesky_factor(damped, s1)
    lower = torch.zeros_like(root)
    pivot_traces = []
    for start in range(0, len(root), SEGMENT):
        rows = slice(start, start + SEGMENT)
        pivot = root[rows, rows]
        above = root[:start, rows]
        lower[rows, :start] = torch.linalg.solve_triangular(pivot.T, above.T, upper=False)
        pivot_traces.append(pivot.square().sum())
    return OutputSide(s1, _to_strips(lower), cost_of_a_row * torch.stack(pivot_traces))


def strips_of(feedback: Tensor, size: int) -> list[Tensor]:
    """Cut the stored LDL factor of a [size, size] Hessian into its strips."""
    shapes = [
        (min(PANEL, size - start), min(start + PANEL, size)) for start in range(0, size, PANEL)
    ]
    parts = feedback.split([rows * columns for rows, columns in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def added_variances(strips: Sequence[Tensor]) -> Tensor:
    """Estimate the variance that feedback adds to each strip's targets, for a code of error 1."""
    generator = torch.Generator().manual_seed(0)
    size = strips[-1].shape[1]
    rounding_errors = torch.randn(size, _PROBES, generator=generator).to(strips[0].device)
    added = (weight_errors(strips, rounding_errors) - rounding_errors).square()
    return torch.stack([part.mean() for part in added.split(PANEL)])


def weight_errors(strips: Sequence[Tensor], rounding_errors: Tensor) -> Tensor:
    """Return the errors E in the weights, when the code misses its targets by L E."""
    errors = torch.empty_like(rounding_errors)
    for start, strip in zip(range(0, len(errors), PANEL), strips, strict=True):
        rows = slice(start, start + PANEL)
        strip = strip.float()
        remainder = rounding_errors[rows] - strip[:, :start] @ errors[:start]
        errors[rows] = torch.linalg.solve_triangular(
            strip[:, start:], remainder, upper=False, unitriangular=True
        )
    return errors


def sum_by_segment(values: Tensor) -> Tensor:
    """Add up one value for each row within each segment."""
    return pad(values, (0, -len(values) % SEGMENT)).view(-1, SEGMENT).sum(1)


def to_half(scales: Tensor) -> Tensor:
    """Round scales to FP16, but never to zero or infinity."""
    return scales.abs().clamp(2**-24, 65504).copysign(scales).half()


def random_signs(like: Tensor, generator: torch.Generator) -> Tensor:
    return (torch.randint(2, like.shape, generator=generator) * 2 - 1).to(like)


def _to_strips(lower: Tensor) -> Tensor:
    ends = range(PANEL, len(lower) + PANEL, PANEL)
    return torch.cat([lower[end - PANEL : end, :end].half().flatten() for end in ends])


def _upper_cholesky_factor(hessian: Tensor, scale: Tensor) -> Tensor:
    """Return the upper triangular R for which R Rᵀ is the scaled and rotated Hessian.

    A wide layer's Hessian takes gigabytes, so it is overwritten, some rows at a time.
    """
    rotated = hessian.mul_(scale).mul_(scale[:, None])
    padding = padded(len(scale)) - len(scale)
    if padding:
        rotated = pad(rotated, (0, padding, 0, padding))
    for rows in (*rotated.split(_ROWS_AT_ONCE), *rotated.T.split(_ROWS_AT_ONCE)):
        rows.copy_(rotate(rows, ROTATION))
    mean_diagonal = rotated.diagonal().mean().clamp_min(TINY)

    # torch factors into L Lᵀ. Reversing the rows and columns before and after gives R Rᵀ.
    flipped = rotated.copy_(rotated.div_(mean_diagonal).flip(0, 1))
    # Padding leaves null directions, and a huge dimension can swamp the others in FP32.
    for damping in (3e-5, 1e-3, 1e-1, 10):
        flipped.diagonal().mul_(1 + damping).add_(1e-8)
        lower, failed = torch.linalg.cholesky_ex(flipped)
        if not failed:
            break
    for start in range(0, len(lower), _ROWS_AT_ONCE):
        rows = flipped[start : start + _ROWS_AT_ONCE]
        end = len(lower) - start
        rows.copy_(lower[end - len(rows) : end].flip(0, 1))
    return flipped.mul_(mean_diagonal.sqrt())


def _at_unit_power(scale: Tensor, power: Tensor) -> Tensor:
    """Rescale each Hadamard block, so that its rotated values have a variance of 1."""
    scaled_power = pad(power / scale.square(), (0, padded(len(scale)) - len(scale)))
    corrections = [
        scaled_power[start:end].view(-1, block).mean(1).sqrt().repeat_interleave(block)
        for start, end, block in rotation_blocks(len(scaled_power), ROTATION)
    ]
    return scale * torch.cat(corrections)[: len(scale)]


def _floored(power: Tensor) -> Tensor:
    return power + _SMALLEST_POWER * power.mean() + 1e-20
