"""Adam with no weight decay, in a form that takes six bytes for each BF16 latent."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .tuning import Rated

_SECOND_MOMENT_DECAY = 0.99
_EPSILON = 1e-12
_GOLDEN_RATIO = 0.6180339887498949
_BF16_DROPS = 1 << 16  # the low half of an FP32 number's bits


def local_part(tensor: Tensor) -> Tensor:
    """This process's rows of a sharded tensor; any other tensor whole."""
    with torch.no_grad():
        return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def round_stochastically(values: Tensor, step: int) -> Tensor:
    """FP32 onto BF16's grid, in place, so that over the steps a small change is kept on average.

    One threshold serves a whole step. The golden-ratio sequence spreads thresholds more evenly
    than random ones would be, and costs no random number for each value.
    """
    threshold = int(step * _GOLDEN_RATIO % 1 * _BF16_DROPS)
    values.view(torch.int32).add_(threshold).bitwise_and_(-_BF16_DROPS)
    return values


class Optimizer:
    """FP32 parameters get torch's Adam. A BF16 matrix gets a BF16 first moment, and one second
    moment for each row: the gradients of one row of signs are all of about the same size.
    """

    def __init__(self, rated: Sequence[Rated], momentum: float) -> None:
        self.parameters = [item.parameter for item in rated]
        self.steps = 0
        self._momentum = momentum
        self._lean = [item for item in rated if item.parameter.dtype == torch.bfloat16]
        self._moments: dict[Tensor, dict[str, Tensor]] = {
            item.parameter: {
                "exp_avg": torch.zeros_like(item.parameter),
                "row_avg_sq": torch.zeros_like(item.parameter[:, :1], dtype=torch.float32),
            }
            for item in self._lean
        }
        plain = [item for item in rated if item.parameter not in self._moments]
        self._adam = _adam(plain, momentum) if plain else None
        if self._adam:
            self._moments |= self._adam.state

    def moments(self, parameter: torch.nn.Parameter) -> dict[str, Tensor]:
        """The tensors themselves, so that a checkpoint can be loaded into them."""
        return self._moments[parameter]

    def step(self, rate_factor: float) -> None:
        self.steps += 1
        if self._adam:
            for group in self._adam.param_groups:
                group["lr"] = group["rate"] * rate_factor
            self._adam.step()
        for item in self._lean:
            if item.parameter.grad is not None:
                moments = self._moments[item.parameter].values()
                parts = map(local_part, (item.parameter.detach(), item.parameter.grad, *moments))
                self._step_lean(item.rate * rate_factor, *parts)

    def _step_lean(
        self, rate: float, latents: Tensor, gradient: Tensor, first: Tensor, second: Tensor
    ) -> None:
        wide = gradient.float()
        squares = torch.linalg.vector_norm(wide, dim=1, keepdim=True).square_() / wide.shape[1]
        second.lerp_(squares, 1 - _SECOND_MOMENT_DECAY)
        first.lerp_(gradient, 1 - self._momentum)
        root = (second / (1 - _SECOND_MOMENT_DECAY**self.steps)).sqrt_().add_(_EPSILON)
        gain = -rate / (1 - self._momentum**self.steps) / root
        moved = latents.float().addcmul_(wide.copy_(first), gain)
        latents.copy_(round_stochastically(moved, self.steps))


def _adam(rated: Sequence[Rated], momentum: float) -> torch.optim.Adam:
    """With its state made now, where torch would wait for the first step."""
    by_rate: dict[float, list[Tensor]] = {}
    for item in rated:
        by_rate.setdefault(item.rate, []).append(item.parameter)
    fused = all(
        item.parameter.device.type in ("cpu", "cuda") and not hasattr(item.parameter, "to_local")
        for item in rated
    )
    groups = [{"params": parameters, "rate": rate} for rate, parameters in by_rate.items()]
    adam = torch.optim.Adam(
        groups, betas=(momentum, _SECOND_MOMENT_DECAY), eps=_EPSILON, fused=fused, foreach=False
    )
    for item in rated:
        adam.state[item.parameter] = {
            "step": torch.zeros((), device=item.parameter.device if fused else "cpu"),
            "exp_avg": torch.zeros_like(item.parameter),
            "exp_avg_sq": torch.zeros_like(item.parameter),
        }
    return adam
