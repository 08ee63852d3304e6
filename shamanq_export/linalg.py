"""Small operations on the second-moment statistics that both methods gather.

A statistic is a [d, d] matrix, or a [d] vector when only its diagonal is kept.
"""

from torch import Tensor

TINY = 1e-30  # keeps a divisor above zero


def diagonal_of(statistic: Tensor) -> Tensor:
    """Return the diagonal as a view, so that adding to it changes the statistic."""
    return statistic if statistic.ndim == 1 else statistic.diagonal()


def shrink(statistic: Tensor, gamma: float) -> Tensor:
    """Move a statistic towards a multiple of the identity: (1 - γ) S + γ (tr S / d) I."""
    shrunk = (1 - gamma) * statistic
    diagonal_of(shrunk).add_(gamma * diagonal_of(statistic).mean())
    return shrunk


def unit_trace(statistic: Tensor) -> Tensor:
    """Scale a statistic so that the mean of its diagonal is 1."""
    return statistic / diagonal_of(statistic).mean().clamp_min(TINY)
