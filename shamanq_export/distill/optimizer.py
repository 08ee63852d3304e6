"""Adam in little memory, and the loop around it, for single blocks and for the whole student."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from shamanq_formats import ShamanQError

from ..processes import ProcessGroup

_SECOND_MOMENT_DECAY = 0.99
_EPSILON = 1e-12
_GOLDEN_RATIO = 0.6180339887498949
_BF16_STEP = 1 << 16  # BF16 drops the low half of an FP32 number's bits
_CLOSING_RATE = 0.15  # the share of the rate at which the closing sequences begin
_MOST_SKIPPED_IN_A_ROW = 10


@dataclass(frozen=True, slots=True)
class ParameterGroup:
    """One parameter and its learning rate."""

    parameter: nn.Parameter
    rate: float


class Optimizer:
    """Adam with no weight decay. FP32 parameters get torch's own.

    A BF16 matrix of latents gets a BF16 first moment, and one second moment for each row, since the
    gradients within a row are all of about the same size. A latent then takes six bytes in all.
    """

    def __init__(self, groups: Sequence[ParameterGroup], momentum: float) -> None:
        self.parameters = [group.parameter for group in groups]
        self.steps = 0
        self._momentum = momentum
        self._narrow = [group for group in groups if group.parameter.dtype == torch.bfloat16]
        self._moments: dict[Tensor, dict[str, Tensor]] = {
            group.parameter: {
                "exp_avg": torch.zeros_like(group.parameter),
                "row_avg_sq": torch.zeros_like(group.parameter[:, :1], dtype=torch.float32),
            }
            for group in self._narrow
        }
        wide = [group for group in groups if group.parameter not in self._moments]
        self._adam = _torch_adam(wide, momentum) if wide else None
        if self._adam:
            self._moments |= self._adam.state

    def moments(self, parameter: nn.Parameter) -> dict[str, Tensor]:
        """Return a parameter's live moments, so that a checkpoint can be loaded into them."""
        return self._moments[parameter]

    def step(self, rate_factor: float) -> None:
        self.steps += 1
        if self._adam:
            for adam_group in self._adam.param_groups:
                adam_group["lr"] = adam_group["rate"] * rate_factor
            self._adam.step()
        for group in self._narrow:
            self._step_narrow(group.parameter, group.rate * rate_factor)

    def _step_narrow(self, parameter: nn.Parameter, rate: float) -> None:
        if parameter.grad is None:
            return
        latents = local_part(parameter.detach())
        gradient = local_part(parameter.grad)
        first = local_part(self._moments[parameter]["exp_avg"])
        second = local_part(self._moments[parameter]["row_avg_sq"])
        wide = gradient.float()
        mean_squares = torch.linalg.vector_norm(wide, dim=1, keepdim=True).square_() / wide.shape[1]
        second.lerp_(mean_squares, 1 - _SECOND_MOMENT_DECAY)
        first.lerp_(gradient, 1 - self._momentum)
        root = (second / (1 - _SECOND_MOMENT_DECAY**self.steps)).sqrt_().add_(_EPSILON)
        gain = -rate / (1 - self._momentum**self.steps) / root
        moved = latents.float().addcmul_(wide.copy_(first), gain)
        latents.copy_(round_stochastically(moved, self.steps))


class OptimizerLoop:
    """Data-parallel steps under a cosine schedule, which skip a batch that overflows.

    The schedule counts sequences and not steps, so a run can resume with any number of processes.
    """

    def __init__(
        self,
        groups: Sequence[ParameterGroup],
        sequences: int,
        momentum: float,
        group: ProcessGroup,
        closing: int = 0,
    ) -> None:
        """Of all `sequences`, the last `closing` get a cosine decay of their own."""
        self.optimizer = Optimizer([item for item in groups if item.rate > 0], momentum)
        self.sequences = sequences
        self.skipped = 0
        self._closing = closing
        self._processes = group
        self._skipped_in_a_row = 0

    def step_starts(self, batch: int, done: int = 0) -> range:
        """Return the first sequence of each remaining step, at `batch` sequences a process."""
        return range(done, self.sequences, batch * self._processes.size)

    @contextmanager
    def tracking_gradients(self) -> Iterator[None]:
        for parameter in self.optimizer.parameters:
            parameter.requires_grad_(True)
        try:
            with torch.enable_grad():
                yield
        finally:
            for parameter in self.optimizer.parameters:
                parameter.requires_grad_(False)

    def step(
        self, positions: range, backward: Callable[[], Tensor], batch: int = 1
    ) -> float | None:
        """Take one step. Return the loss that `backward` returns, averaged over the processes.

        A step whose loss or gradient is not finite changes nothing, and returns None: one batch
        that overflows must not ruin a run of many hours.
        """
        processes = self._processes
        local_loss = backward()
        self._average_replicated_gradients()
        # A sum is finite only if every one of its terms is.
        local_sum = torch.zeros_like(local_loss)
        for parameter in self.optimizer.parameters:
            if parameter.grad is not None:
                local_sum += local_part(parameter.grad).sum().float().to(local_loss.device)
        means = processes.sum(torch.stack([local_loss, local_sum])) / processes.size
        loss, gradient_sum = means.tolist()
        is_finite = math.isfinite(loss) and math.isfinite(gradient_sum)
        if is_finite:
            # A larger batch has less noise, so Adam's rate may grow with the root of its size.
            rate = math.sqrt(batch * processes.size)
            self.optimizer.step(rate * cosine_decay(positions.start, self.sequences, self._closing))
            self._skipped_in_a_row = 0
        else:
            self._skip(positions, culprit="gradient" if math.isfinite(loss) else "loss")
        for parameter in self.optimizer.parameters:
            parameter.grad = None
        return float(loss) if is_finite else None

    def _skip(self, positions: range, culprit: str) -> None:
        self.skipped += 1
        self._skipped_in_a_row += 1
        never_moved = positions.stop >= self.sequences and not self.optimizer.steps
        if self._skipped_in_a_row >= _MOST_SKIPPED_IN_A_ROW or never_moved:
            raise ShamanQError(
                f"The {culprit} was not finite at {self._skipped_in_a_row} steps in a row, so the "
                "run stops here. Try --precision fp32, or lower rates."
            )

    def _average_replicated_gradients(self) -> None:
        """Average the gradients of parameters that are not sharded. FSDP has done the others."""
        processes = self._processes
        replicated = [item for item in self.optimizer.parameters if not is_sharded(item)]
        if processes.size == 1 or not replicated:
            return
        gradients = [
            torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            for parameter in replicated
        ]
        total = processes.sum(torch.cat([gradient.flatten() for gradient in gradients]))
        means = total.div_(processes.size).split([gradient.numel() for gradient in gradients])
        for parameter, mean in zip(replicated, means, strict=True):
            parameter.grad = mean.view_as(parameter)


def cosine_decay(done: int, total: int, closing: int = 0) -> float:
    """Return the share of the learning rate after `done` of `total` sequences.

    A single cosine would leave the last `closing` sequences almost no rate, so they get their own.
    """
    if not closing:
        return (1 + math.cos(math.pi * done / total)) / 2
    main = total - closing
    if done >= main:
        return _CLOSING_RATE * cosine_decay(done - main, closing)
    return _CLOSING_RATE + (1 - _CLOSING_RATE) * cosine_decay(done, main)


def is_sharded(tensor: Tensor) -> bool:
    return hasattr(tensor, "to_local")


def local_part(tensor: Tensor) -> Tensor:
    """Return this process's rows of a sharded tensor, and any other tensor whole."""
    with torch.no_grad():
        return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def round_stochastically(values: Tensor, step: int) -> Tensor:
    """Round FP32 values onto BF16's grid in place, so that a small change is kept on average.

    One threshold serves a whole step. The golden-ratio sequence spreads thresholds more evenly
    than random ones would be, and costs no random number for each value.
    """
    threshold = int(step * _GOLDEN_RATIO % 1 * _BF16_STEP)
    values.view(torch.int32).add_(threshold).bitwise_and_(-_BF16_STEP)
    return values


def _torch_adam(groups: Sequence[ParameterGroup], momentum: float) -> torch.optim.Adam:
    """Return torch's Adam with its state made already, so that a checkpoint can fill it."""
    parameters = [group.parameter for group in groups]
    by_rate: dict[float, list[Tensor]] = {}
    for group in groups:
        by_rate.setdefault(group.rate, []).append(group.parameter)
    fused = all(item.device.type in ("cpu", "cuda") and not is_sharded(item) for item in parameters)
    adam = torch.optim.Adam(
        [{"params": members, "rate": rate} for rate, members in by_rate.items()],
        betas=(momentum, _SECOND_MOMENT_DECAY),
        eps=_EPSILON,
        fused=fused,
        foreach=False,
    )
    for parameter in parameters:
        adam.state[parameter] = {
            "step": torch.zeros((), device=parameter.device if fused else "cpu"),
            "exp_avg": torch.zeros_like(parameter),
            "exp_avg_sq": torch.zeros_like(parameter),
        }
    return adam
