"""Gradient tuning: which parameters move at what rate, the loop, and the block loss."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from ..team import ALONE, Team
from .factorized import FactorizedLinear

_SMALLEST_SIZE = 0.01  # lets a bias that starts at zero move under a relative rate


@dataclass(frozen=True, slots=True)
class Rated:
    parameter: nn.Parameter
    rate: float


def factor_rates(module: nn.Module, sign_rate: float, scale_rate: float) -> list[Rated]:
    layers = [layer for layer in module.modules() if isinstance(layer, FactorizedLinear)]
    signs = [Rated(latent, sign_rate) for layer in layers for latent in (layer.u, layer.v)]
    shifts = [shift for layer in layers for shift in (layer.s1_shift, layer.s2_shift)]
    return signs + [Rated(shift, scale_rate) for shift in shifts]


def plain_rates(
    parameters: Iterable[nn.Parameter | None], rate: float, *, relative: bool
) -> list[Rated]:
    """For full-precision weights, biases and norms. A relative rate scales with the mean size."""
    return [
        Rated(p, rate * max(float(p.abs().mean()), _SMALLEST_SIZE) if relative else rate)
        for p in parameters
        if p is not None
    ]


def vectors_of(module: nn.Module) -> list[nn.Parameter]:
    """Biases and norm weights."""
    named = module.named_parameters()
    return [p for name, p in named if p.ndim == 1 and not name.endswith(("s1_shift", "s2_shift"))]


def shuffled(windows: int, epochs: int, generator: torch.Generator) -> list[int]:
    """The window of each turn."""
    return [w for _ in range(epochs) for w in torch.randperm(windows, generator=generator).tolist()]


class Tuner:
    """Adam with no weight decay under a cosine schedule.

    The schedule counts turns, one for each window seen, so it can go on with any size of team.
    """

    def __init__(
        self, rated: Sequence[Rated], turns: int, momentum: float, team: Team = ALONE
    ) -> None:
        self._rated = [item for item in rated if item.rate > 0]
        self._turns, self._team = turns, team
        groups = [{"params": [item.parameter], "lr": item.rate} for item in self._rated]
        self._optimizer = torch.optim.Adam(groups, betas=(momentum, 0.99), eps=1e-12, fused=True)

    def steps(self, batch: int, done: int = 0) -> list[range]:
        """The turns of each step that is left, with `batch` turns for each rank."""
        size = batch * self._team.size
        return [range(t, min(t + size, self._turns)) for t in range(done, self._turns, size)]

    def step(self, turns: range, backward: Callable[[int], float]) -> float:
        """`backward` adds one turn's gradients and returns its loss."""
        decay = (1 + math.cos(math.pi * turns.start / self._turns)) / 2
        for item, group in zip(self._rated, self._optimizer.param_groups, strict=True):
            item.parameter.requires_grad_(True)
            # A team takes fewer steps with less noise, which Adam repays at the root of its size.
            group["lr"] = item.rate * decay * math.sqrt(self._team.size)
        own = torch.tensor(sum(map(backward, self._team.share(turns)), 0.0))
        loss = float(self._team.sum(own)) / len(turns)
        if self._team.size > 1:
            self._average_gradients()
        # One overflowing batch must not poison a run of many hours.
        if math.isfinite(loss):
            self._optimizer.step()
        self._optimizer.zero_grad()
        for item in self._rated:
            item.parameter.requires_grad_(False)
        return loss

    def _average_gradients(self) -> None:
        for item in self._rated:
            gradient = item.parameter.grad
            own = torch.zeros_like(item.parameter) if gradient is None else gradient
            item.parameter.grad = self._team.sum(own).div_(self._team.size)

    def state(self) -> dict[str, Tensor]:
        """The parameters and their moments."""
        state: dict[str, Tensor] = {}
        for index, item in enumerate(self._rated):
            parts = {"value": item.parameter, **self._optimizer.state[item.parameter]}
            state |= {f"{index}.{part}": tensor for part, tensor in parts.items()}
        return state

    def restore(self, state: Mapping[str, Tensor]) -> None:
        for key, tensor in state.items():
            index, part = key.split(".")
            parameter = self._rated[int(index)].parameter
            if part == "value":
                parameter.copy_(tensor)
            else:
                self._optimizer.state[parameter][part] = tensor.to(parameter.device, copy=True)


def block_loss(output: Tensor, target: Tensor, weights: Tensor, *, root: bool) -> Tensor:
    """output, target [tokens, d]; weights [d], the diagonal of the down projection's G.

    `root` takes each token's distance, not its square, so that a few huge tokens cannot rule.
    """
    squared = (output - target).square() @ weights / weights.sum()
    return ((squared + 1e-20).sqrt() if root else squared).mean()
