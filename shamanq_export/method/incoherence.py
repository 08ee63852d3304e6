"""Prepare a matrix for the encoder: its scales, its rotation, and the feedback on both sides.

The error E of a layer costs about ½ tr(G E A Eᵀ) nats a token. Nothing here depends on the rate,
so one preparation serves every size of file.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from shamanq_formats.filters import SEGMENT, rotation_blocks
from shamanq_formats.signs import padded
from shamanq_runtime.kernels.reference import rotate

from .codes import ROTATION
from .curvature import TINY, diagonal_of, shrink

PANEL = SEGMENT  # columns that the encoder takes at once

_BALANCE = 0.3  # at 0 the columns get equal sizes, and at 1 also equal curvature
_INPUT_SIZE = 1 / 16  # of s2; it leaves both FP16 scales room for any model's weights
_LEAST_DAMPING, _DAMPING_BY_WIDTH = 0.08, 0.6  # the second is for a width of as many tokens
_FLOOR = 0.03  # of the median diagonal; the mean is ruled by a few huge dimensions
_OUTPUT_SHRINKAGE, _OUTPUT_DAMPING = 0.1, 0.7
_PROBES = 32
_ROWS_AT_ONCE = 1024
_SMALLEST_POWER = 1e-6  # of a row or column, beside the mean


@dataclass(frozen=True, slots=True)
class InputSide:
    s2: Tensor  # FP16 [columns], with the rotation's random signs
    feedback: Tensor  # FP16: the strips of L, where the rotated A is Lᵀ diag(pivots) L
    pivots: Tensor  # [padded columns]


@dataclass(frozen=True, slots=True)
class OutputSide:
    s1: Tensor  # [rows], with the rotation's random signs
    feedback: Tensor  # FP16: as above, between segments; empty if G is diagonal
    costs: Tensor  # [segments]: the KL, if the segment's code had an error of 1


def input_side(
    moment: Tensor, tokens: float, column_power: Tensor, generator: torch.Generator
) -> InputSide:
    """`moment` is A from so many tokens, and is used up. `column_power` is of the weights.

    The fewer tokens there are for each dimension, the less its correlations are trusted.
    """
    diagonal = moment.diagonal()
    damping = _LEAST_DAMPING + _DAMPING_BY_WIDTH * min(len(moment) / max(tokens, 1), 4)
    diagonal += damping * diagonal + _FLOOR * diagonal.median() + 1e-8 * diagonal.mean() + TINY
    power = _floored(column_power)
    power = power / power.mean()
    balanced = (power / (diagonal / diagonal.mean()) ** _BALANCE) ** (1 / (2 + 2 * _BALANCE))
    s2 = _at_unit_power(balanced, power) * _INPUT_SIZE * _random_signs(power, generator)
    s2 = to_half(s2)
    root = _upper_root(moment, s2.float())
    pivots = root.diagonal().clone()
    return InputSide(s2, _strips(root.div_(pivots).T), pivots.square())


def output_side(
    moment: Tensor, row_power: Tensor, inputs: InputSide, generator: torch.Generator
) -> OutputSide:
    """`moment` is G, or its diagonal. `row_power` is the mean square of the weights over s2."""
    diagonal = shrink(diagonal_of(moment), _OUTPUT_SHRINKAGE) + TINY
    power = _floored(row_power)
    s1 = _at_unit_power((power / (diagonal / diagonal.mean())) ** 0.25, power)
    s1 = s1 * _random_signs(power, generator)
    unit = inputs.pivots.sum() / 2
    if moment.ndim == 1 or len(moment) <= SEGMENT:
        costs = unit * by_segment(diagonal * s1.square())
        return OutputSide(s1, s1.new_zeros(0, dtype=torch.half), costs)
    damped = moment / (1 + _OUTPUT_DAMPING)
    damped.diagonal().copy_(diagonal)
    root = _upper_root(damped, s1)
    lower, squares = torch.zeros_like(root), []
    for start in range(0, len(root), SEGMENT):
        rows = slice(start, start + SEGMENT)
        own, earlier = root[rows, rows], root[:start, rows]
        lower[rows, :start] = torch.linalg.solve_triangular(own.T, earlier.T, upper=False)
        squares.append(own.square().sum())
    return OutputSide(s1, _strips(lower), unit * torch.stack(squares))


def strips_of(feedback: Tensor, size: int) -> list[Tensor]:
    """Return each PANEL rows of a lower triangle, up to the end of their diagonal block."""
    shapes = [
        (min(PANEL, size - start), min(start + PANEL, size)) for start in range(0, size, PANEL)
    ]
    parts = feedback.split([rows * columns for rows, columns in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def inflations(strips: Sequence[Tensor]) -> Tensor:
    """Estimate the variance that the feedback adds to each strip's targets, for errors of 1."""
    generator, size = torch.Generator().manual_seed(0), strips[-1].shape[1]
    missed = torch.randn(size, _PROBES, generator=generator).to(strips[0].device)
    added = (errors_after_feedback(strips, missed) - missed).square()
    return torch.stack([part.mean() for part in added.split(PANEL)])


def errors_after_feedback(strips: Sequence[Tensor], missed: Tensor) -> Tensor:
    """Return the weights' errors E, where the code misses its targets by `missed` = L E."""
    errors = torch.empty_like(missed)
    for start, strip in zip(range(0, len(missed), PANEL), strips, strict=True):
        rows, strip = slice(start, start + PANEL), strip.float()
        left = missed[rows] - strip[:, :start] @ errors[:start]
        errors[rows] = torch.linalg.solve_triangular(
            strip[:, start:], left, upper=False, unitriangular=True
        )
    return errors


def by_segment(values: Tensor) -> Tensor:
    """[rows] → the sum over each segment"""
    return pad(values, (0, -len(values) % SEGMENT)).view(-1, SEGMENT).sum(1)


def to_half(scales: Tensor) -> Tensor:
    """Round scales to FP16, but never to zero or infinity."""
    return scales.abs().clamp(2**-24, 65504).copysign(scales).half()


def _strips(lower: Tensor) -> Tensor:
    ends = range(PANEL, len(lower) + PANEL, PANEL)
    return torch.cat([lower[end - PANEL : end, :end].half().flatten() for end in ends])


def _upper_root(moment: Tensor, scale: Tensor) -> Tensor:
    """Return the upper triangular R, where R Rᵀ is the scaled and rotated moment."""
    # A wide layer's matrix takes gigabytes, so it is rotated in place, some rows at a time.
    rotated, padding = moment.mul_(scale).mul_(scale[:, None]), padded(len(scale)) - len(scale)
    rotated = pad(rotated, (0, padding, 0, padding)) if padding else rotated
    for rows in (*rotated.split(_ROWS_AT_ONCE), *rotated.T.split(_ROWS_AT_ONCE)):
        rows.copy_(rotate(rows, ROTATION))
    size = rotated.diagonal().mean().clamp_min(TINY)
    flipped = rotated.copy_(rotated.div_(size).flip(0, 1))
    # Padding leaves null directions, and a huge dimension can swamp the others in FP32.
    for damping in (3e-5, 1e-3, 1e-1, 10):
        flipped.diagonal().mul_(1 + damping).add_(1e-8)
        root, failed = torch.linalg.cholesky_ex(flipped)
        if not failed:
            break
    for start in range(0, len(root), _ROWS_AT_ONCE):
        rows = flipped[start : start + _ROWS_AT_ONCE]
        rows.copy_(root[len(root) - start - len(rows) : len(root) - start].flip(0, 1))
    return flipped.mul_(size.sqrt())


def _at_unit_power(scale: Tensor, power: Tensor) -> Tensor:
    """Rescale each Hadamard block, so that its rotated values have a variance of 1."""
    left = pad(power / scale.square(), (0, padded(len(scale)) - len(scale)))
    sizes = [
        left[start:end].view(-1, block).mean(1).sqrt().repeat_interleave(block)
        for start, end, block in rotation_blocks(len(left), ROTATION)
    ]
    return scale * torch.cat(sizes)[: len(scale)]


def _floored(power: Tensor) -> Tensor:
    return power + _SMALLEST_POWER * power.mean() + 1e-20


def _random_signs(like: Tensor, generator: torch.Generator) -> Tensor:
    return (torch.randint(2, like.shape, generator=generator) * 2 - 1).to(like)
