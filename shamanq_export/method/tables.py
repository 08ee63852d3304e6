"""Round a token table to a few bits, feeding each column's error into the columns still to come."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .curvature import TINY

_DAMPING = 0.25  # of the median diagonal; the mean is ruled by a few huge dimensions
_COLUMNS_AT_ONCE = 64
_ROWS_AT_ONCE = 8192
_RANGES_TRIED = (0.45, 0.55, 0.65, 0.75, 0.87, 1.0)


@dataclass(frozen=True, slots=True)
class Feedback:
    order: Tensor  # [d], the costliest column first
    spread: Tensor  # [d, d] in that order; row j says how column j's error moves the later ones


@dataclass(frozen=True, slots=True)
class Grid:
    """value = scale · (2 · code + 1 - 2^bits)"""

    codes: Tensor  # uint8 [rows, d]
    scale: Tensor  # FP16 [rows]


def standardize(table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """table = mean + column_scale · values; returns the three."""
    mean = table.mean(0)
    values = table - mean
    column_scale = (values.norm(dim=0) / len(table) ** 0.5).clamp_min(TINY)
    return mean, column_scale, values.div_(column_scale)


def feedback_for(moment: Tensor, column_scale: Tensor) -> Feedback:
    """`moment` [d, d] is the second moment of what the table multiplies."""
    cost = moment.double() * column_scale.double().outer(column_scale.double())
    cost /= cost.diagonal().mean().clamp_min(TINY)
    # The damping also speaks for a tied embedding, to which every direction matters.
    cost.diagonal().add_(_DAMPING * cost.diagonal().median() + 1e-5)
    order = cost.diagonal().argsort(descending=True)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(cost[order][:, order]))
    upper = torch.linalg.cholesky(inverse, upper=True)
    return Feedback(order, (upper / upper.diagonal()[:, None]).float())


def round_rows(values: Tensor, bits: int, feedback: Feedback | None) -> Grid:
    codes, scales = [], []
    for rows in values.split(_ROWS_AT_ONCE):
        scale = _best_scale(rows, bits)
        units = rows / scale.float()[:, None]
        levels = _nearest(units, bits) if feedback is None else _fed_back(units, bits, feedback)
        codes.append(((levels + 2**bits - 1) / 2).to(torch.uint8))
        scales.append(scale)
    return Grid(torch.cat(codes), torch.cat(scales))


def _nearest(units: Tensor, bits: int) -> Tensor:
    """The nearest odd level"""
    return (units / 2).floor_().mul_(2).add_(1).clamp_(1 - 2**bits, 2**bits - 1)


def _best_scale(rows: Tensor, bits: int) -> Tensor:
    full = rows.abs().amax(1) / (2**bits - 1)
    tried = (torch.tensor(_RANGES_TRIED)[:, None] * full).half().clamp_min(2**-24)
    errors = []
    for scale in tried.float():
        units = rows / scale[:, None]
        errors.append((units - _nearest(units, bits)).norm(dim=1) * scale)
    return torch.gather(tried, 0, torch.stack(errors).argmin(0, keepdim=True))[0]


def _fed_back(units: Tensor, bits: int, feedback: Feedback) -> Tensor:
    columns, spread = units.T[feedback.order], feedback.spread  # [d, rows]
    errors = torch.empty_like(columns)
    for start in range(0, len(columns), _COLUMNS_AT_ONCE):
        end = min(start + _COLUMNS_AT_ONCE, len(columns))
        columns[start:end] -= spread[:start, start:end].T @ errors[:start]
        for j in range(start, end):
            wanted = columns[j] - spread[start:j, j] @ errors[start:j]
            columns[j] = _nearest(wanted, bits)
            errors[j] = wanted - columns[j]
    return columns[feedback.order.argsort()].T
