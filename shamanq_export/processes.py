"""The processes of one run, under torchrun. A process on its own is a group of one."""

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

_PATIENCE = timedelta(hours=24)  # processes wait for each other through hours of solving


@dataclass(frozen=True, slots=True)
class ProcessGroup:
    index: int = 0
    size: int = 1

    @property
    def is_rank_zero(self) -> bool:
        return self.index == 0

    def share(self, items: Sequence[_Item]) -> Sequence[_Item]:
        return items[self.index :: self.size]

    def rounds(self, count: int) -> list[tuple[int, bool]]:
        """This process's item in each round, and whether it counts.

        One with none left repeats the last, since the others wait for it inside a sharded model.
        """
        places = range(self.index, count + self.index, self.size)
        return [(min(place, count - 1), place < count) for place in places]

    def sum(self, tensor: Tensor) -> Tensor:
        """In place."""
        self._call(dist.all_reduce, tensor)
        return tensor

    def gather(self, value: _Item) -> list[_Item]:
        values = [value] * self.size
        self._call(dist.all_gather_object, values, value)
        return values

    def wait(self) -> None:
        self.sum(torch.zeros(1))

    def on_rank_zero(self, compute: Callable[[], _Item]) -> _Item:
        """Rank zero computes, and every process gets its result or its refusal."""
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
                f"Process {self.index} lost touch with the others: {first_line(error)}. "
                "Run the same command again to go on."
            ) from error


ALONE = ProcessGroup()


def local_processes() -> int:
    """How many processes share this machine."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def launched_processes() -> int:
    if dist.is_available() and dist.is_initialized():
        return int(dist.get_world_size())
    return int(os.environ.get("WORLD_SIZE", "1"))


def launched_as_rank_zero() -> bool:
    return launched_processes() == 1 or os.environ.get("RANK") == "0"


def own_device(device: torch.device) -> torch.device:
    """Under torchrun, each process of a machine takes its own GPU."""
    if device.type != "cuda" or "LOCAL_RANK" not in os.environ:
        return device
    if (gpus := torch.cuda.device_count()) < local_processes():
        raise ShamanQError(
            f"{local_processes()} processes need a GPU each, and there are {gpus}. "
            "Lower --nproc-per-node."
        )
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    return torch.device("cuda", torch.cuda.current_device())


@contextmanager
def joined(device: torch.device) -> Iterator[ProcessGroup]:
    if dist.is_available() and dist.is_initialized():
        yield ProcessGroup(dist.get_rank(), dist.get_world_size())
    elif launched_processes() == 1:
        yield ALONE
    else:
        # What lies on the host goes through gloo even on GPUs.
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        with _output_as_errors():  # torch 2.9's gloo prints a greeting where our results go
            dist.init_process_group(backend, timeout=_PATIENCE)
        try:
            yield ProcessGroup(dist.get_rank(), dist.get_world_size())
        finally:
            dist.destroy_process_group()


@contextmanager
def _output_as_errors() -> Iterator[None]:
    output = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(output, 1)
        os.close(output)
