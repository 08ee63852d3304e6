"""The processes that share one run under torchrun. A process on its own is a group of one."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch import distributed as dist

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

_Item = TypeVar("_Item")

_TIMEOUT = timedelta(hours=24)  # processes wait for each other through hours of solving


@dataclass(frozen=True, slots=True)
class ProcessGroup:
    rank: int = 0
    size: int = 1

    @property
    def is_rank_zero(self) -> bool:
        return self.rank == 0

    def share(self, items: Sequence[_Item]) -> Sequence[_Item]:
        """Return the items that this process is to work on."""
        return items[self.rank :: self.size]

    def padded_share(self, count: int) -> list[tuple[int, bool]]:
        """Share out `count` indices so that every process gets equally many.

        A sharded model runs in all processes at once, so a process with no index left repeats the
        last one. Each index comes with a flag that is false for such a repeat.
        """
        indices = range(self.rank, count + self.rank, self.size)
        return [(min(index, count - 1), index < count) for index in indices]

    def sum(self, tensor: Tensor) -> Tensor:
        """Add up a tensor over all processes, in place."""
        self._call(dist.all_reduce, tensor)
        return tensor

    def gather(self, value: _Item) -> list[_Item]:
        """Return the value of every process, in the order of their ranks."""
        values = [value] * self.size
        self._call(dist.all_gather_object, values, value)
        return values

    def wait(self) -> None:
        """Wait until every process has come this far."""
        self.sum(torch.zeros(1))

    def on_rank_zero(self, compute: Callable[[], _Item]) -> _Item:
        """Call `compute` in rank zero alone. Every process gets its result, or its ShamanQError."""
        if self.size == 1:
            return compute()
        try:
            outcome = compute() if self.is_rank_zero else None
        except ShamanQError as error:
            self.gather(error)
            raise
        shared: Any = self.gather(outcome)[0]
        if isinstance(shared, ShamanQError):
            raise shared
        result: _Item = shared
        return result

    def _call(self, collective: Callable[..., object], *arguments: object) -> None:
        if self.size == 1:
            return
        try:
            collective(*arguments)
        except RuntimeError as error:
            raise ShamanQError(
                f"Process {self.rank} lost touch with the others: {first_line(error)}. "
                "Run the same command again to go on."
            ) from error


ALONE = ProcessGroup()


def local_processes() -> int:
    """Return how many processes of the run share this machine."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def launched_processes() -> int:
    """Return how many processes the run has on all machines."""
    if dist.is_available() and dist.is_initialized():
        return int(dist.get_world_size())
    return int(os.environ.get("WORLD_SIZE", "1"))


def launched_as_rank_zero() -> bool:
    return launched_processes() == 1 or os.environ.get("RANK") == "0"


def device_of_this_process(device: torch.device) -> torch.device:
    """Select this process's own GPU under torchrun. Otherwise return `device` as it is."""
    if device.type != "cuda" or "LOCAL_RANK" not in os.environ:
        return device
    gpus = torch.cuda.device_count()
    if gpus < local_processes():
        raise ShamanQError(
            f"{local_processes()} processes need a GPU each, and there are {gpus}. "
            "Lower --nproc-per-node."
        )
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    return torch.device("cuda", torch.cuda.current_device())


@contextmanager
def join_processes(device: torch.device) -> Iterator[ProcessGroup]:
    """Connect to the other processes that torchrun launched, if there are any."""
    if dist.is_available() and dist.is_initialized():
        yield ProcessGroup(dist.get_rank(), dist.get_world_size())
    elif launched_processes() == 1:
        yield ALONE
    else:
        # Tensors on the host go through gloo even when the run uses GPUs.
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        with _stdout_to_stderr():  # torch 2.9's gloo prints a greeting where our results go
            dist.init_process_group(backend, timeout=_TIMEOUT)
        try:
            yield ProcessGroup(dist.get_rank(), dist.get_world_size())
        finally:
            dist.destroy_process_group()


@contextmanager
def _stdout_to_stderr() -> Iterator[None]:
    stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(stdout, 1)
        os.close(stdout)
