"""The corrected target: the weight that gives the teacher's output from the student's input."""

import torch
from torch import Tensor

from .curvature import TINY, InputMoments, NormClipper

_RIDGE = 0.1  # of the input's second moment, on its diagonal


class Correction:
    """A ridge regression of a layer's residuals on its inputs."""

    def __init__(self, rows: int, columns: int, device: torch.device) -> None:
        self._clip_x, self._clip_residual = NormClipper(), NormClipper()
        self._cross = torch.zeros(rows, columns, device=device)
        self._sum = torch.zeros(rows, device=device)
        self._tokens = 0

    def add(self, x: Tensor, residual: Tensor) -> None:
        """x [tokens, n]; residual [tokens, m] is the wanted output less the dense layer's."""
        factors = self._clip_x.factors(x)
        residual = self._clip_residual(residual * factors)
        self._cross.addmm_(residual.T, x * factors)
        self._sum += residual.sum(0)
        self._tokens += len(x)

    def changes(self, inputs: InputMoments, *, centered: bool) -> tuple[Tensor, Tensor]:
        """Return what to add to the weight, and to the output at the mean input."""
        cross, mean = self._cross / self._tokens, self._sum / self._tokens
        if centered:
            cross -= mean.outer(inputs.mean())
        system = inputs.second_moment(centered=centered)
        diagonal = system.diagonal()
        diagonal.mul_(1 + _RIDGE).add_((1e-4 * diagonal.mean()).clamp_min(TINY))
        return torch.cholesky_solve(cross.T, torch.linalg.cholesky_ex(system).L).T, mean
