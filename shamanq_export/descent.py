"""Steps of gradient descent across the processes of a run, for blocks and for the whole student."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from shamanq_formats import ShamanQError

from .method.optimizer import Optimizer, local_part
from .method.tuning import Rated, cosine_decay
from .processes import ProcessGroup

_MOST_SKIPPED_IN_A_ROW = 10


class Descent:
    """The cosine schedule counts windows, so it can go on with any number of processes."""

    def __init__(
        self,
        rated: Sequence[Rated],
        windows: int,
        momentum: float,
        group: ProcessGroup,
        closing: int = 0,
    ) -> None:
        """The last `closing` windows get a decay of their own."""
        self._closing = closing
        self.optimizer = Optimizer([item for item in rated if item.rate > 0], momentum)
        self.skipped = 0
        self.windows, self._group = windows, group
        self._skipped_in_a_row = 0

    def steps(self, batch: int, done: int = 0) -> range:
        """Where each step that is left begins, with `batch` windows for each process."""
        return range(done, self.windows, batch * self._group.size)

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
        self, windows: range, backward: Callable[[], Tensor], boost: float = 1
    ) -> float | None:
        """Return the mean over the processes of the loss that `backward` returns.

        A step whose loss or gradient is not finite changes nothing, and returns None: one
        overflowing batch must not poison a run of many hours.
        """
        own_loss = backward()
        self._average_replicated_gradients()
        gradients = [p.grad for p in self.optimizer.parameters if p.grad is not None]
        # A sum is finite only if every term is.
        sums = [local_part(gradient).sum().float().to(own_loss.device) for gradient in gradients]
        figures = torch.stack([own_loss, sum(sums, torch.zeros_like(own_loss))])
        loss, gradient_sum = (self._group.sum(figures) / self._group.size).tolist()
        finite = math.isfinite(loss) and math.isfinite(gradient_sum)
        if finite:
            # More windows to a step mean less noise, which Adam repays at the root of their number.
            rate = math.sqrt(boost * self._group.size)
            self.optimizer.step(rate * cosine_decay(windows.start, self.windows, self._closing))
            self._skipped_in_a_row = 0
        else:
            self._skip(windows, "gradient" if math.isfinite(loss) else "loss")
        for parameter in self.optimizer.parameters:
            parameter.grad = None
        return float(loss) if finite else None

    def _skip(self, windows: range, what: str) -> None:
        self.skipped += 1
        self._skipped_in_a_row += 1
        never_moved = windows.stop >= self.windows and not self.optimizer.steps
        if self._skipped_in_a_row >= _MOST_SKIPPED_IN_A_ROW or never_moved:
            raise ShamanQError(
                f"The {what} was not finite at {self._skipped_in_a_row} steps in a row, so the "
                "run stops here. Try --precision fp32, or lower rates."
            )

    def _average_replicated_gradients(self) -> None:
        """FSDP has averaged those of sharded parameters already."""
        if self._group.size == 1:
            return
        replicated = [p for p in self.optimizer.parameters if not hasattr(p, "to_local")]
        if not replicated:
            return
        parts = [(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in replicated]
        mean = self._group.sum(torch.cat(parts)).div_(self._group.size)
        for parameter, part in zip(replicated, mean.split(list(map(len, parts))), strict=True):
            parameter.grad = part.view_as(parameter)
