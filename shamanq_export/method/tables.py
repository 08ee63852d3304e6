"""Round a token table to a few bits, feeding each column's error into the columns still to come."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .curvature import TINY
from .metric import eigh

_DAMPING = 0.25  # of the median diagonal; the mean is ruled by a few huge dimensions
_COLUMNS_AT_ONCE = 64
_ROWS_AT_ONCE = 8192
_RANGES_TRIED = (0.45, 0.55, 0.65, 0.75, 0.87, 1.0)
# The share of a Gaussian row's square that rounding loses, from 1 bit to 8
_ERRORS = (0.363, 0.119, 0.0374, 0.0115, 0.0035, 0.00104, 0.0003, 0.00009)
_ONE_BIT_SURCHARGE = 3  # such rows cannot be lengthened, and take little feedback
_FREQUENCY_POWER = 0.6
_RAREST = 1e-8
_RESTORED = 0.8  # of the logit that a row loses; all of it lets noise lift rare tokens


@dataclass(frozen=True, slots=True)
class Feedback:
    order: Tensor  # [d], the costliest column first
    spread: Tensor  # [d, d] in that order; row j says how column j's error moves the later ones
    cost: Tensor  # [d, d] in the table's order, with its damping
    root: Tensor  # [d, d]; where a row's token is likely, the input is about this times the row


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
    values, vectors = eigh(cost.float())
    root = (vectors * (values + TINY).sqrt()) @ vectors.T
    # The damping also speaks for a tied embedding, to which every direction matters.
    damping = _DAMPING * cost.diagonal().median() + 1e-5
    cost.diagonal().add_(damping)
    order = cost.diagonal().argsort(descending=True)
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(cost[order][:, order]))
    upper = torch.linalg.cholesky(inverse, upper=True)
    return Feedback(order, (upper / upper.diagonal()[:, None]).float(), cost.float(), root)


def bits_by_row(importance: Tensor, mean_bits: float) -> Tensor:
    """Reverse water-filling: the least weighted error whose mean is at most `mean_bits`."""
    errors = torch.tensor(_ERRORS, dtype=torch.float64)
    errors[0] *= _ONE_BIT_SURCHARGE
    gains = importance.double()[:, None] * -errors.diff()  # of each row's next bit
    extra = min(int((mean_bits - 1) * len(importance)), gains.numel())
    chosen = gains.T.flatten().argsort(descending=True, stable=True)[:extra] % len(importance)
    return (1 + chosen.bincount(minlength=len(importance))).to(torch.uint8)


def importance_of(values: Tensor, frequencies: Tensor) -> Tensor:
    """Frequencies are tempered, since other text makes other tokens likely."""
    return torch.mul((frequencies + _RAREST).pow(_FREQUENCY_POWER), values.norm(dim=1).square())


def round_rows(values: Tensor, bits: int, feedback: Feedback | None) -> Grid:
    codes, scales = [], []
    for rows in values.split(_ROWS_AT_ONCE):
        scale = _best_scale(rows, bits)
        units = rows / scale.float()[:, None]
        levels = _nearest(units, bits) if feedback is None else _fed_back(units, bits, feedback)
        codes.append(((levels + 2**bits - 1) / 2).to(torch.uint8))
        scales.append(_final_scale(rows, levels, bits, feedback).half())
    return Grid(torch.cat(codes), torch.cat(scales))


def _final_scale(rows: Tensor, levels: Tensor, bits: int, feedback: Feedback | None) -> Tensor:
    """Least squares shortens a row, and so lowers its token's logit just where that is high."""
    # Coarse codes saturate, and then only the scale can still cancel the costliest error.
    pull = levels if feedback is None else levels @ feedback.cost
    closest = (pull * rows).sum(1) / (pull * levels).sum(1)
    if feedback is None or bits == 1:
        return closest
    likely = rows @ feedback.root
    whole = (likely * rows).sum(1) / (likely * levels).sum(1).clamp_min(TINY)
    return closest.lerp(whole.minimum(2 * closest.abs()), _RESTORED)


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
