"""The processes of one run, under torchrun. A process on its own is a team of one."""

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

_PATIENCE = timedelta(hours=24)  # ranks wait for each other through hours of solving


@dataclass(frozen=True, slots=True)
class Team:
    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, items: Sequence[_Item]) -> Sequence[_Item]:
        return items[self.rank :: self.size]

    def sum(self, tensor: Tensor) -> Tensor:
        """In place."""
        self._call(dist.all_reduce, tensor)
        return tensor

    def each(self, scalar: Tensor) -> Tensor:
        """Every rank's value: [] → [size]"""
        values = scalar.new_zeros(self.size)
        values[self.rank] = scalar
        return self.sum(values)

    def gather(self, value: _Item) -> list[_Item]:
        values = [value] * self.size
        self._call(dist.all_gather_object, values, value)
        return values

    def wait(self) -> None:
        self.sum(torch.zeros(1))

    def led(self, compute: Callable[[], _Item]) -> _Item:
        """The leader computes, and every rank gets its result or its refusal."""
        if self.size == 1:
            return compute()
        try:
            outcome = compute() if self.leads else None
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
                f"Rank {self.rank} lost touch with the others: {first_line(error)}. "
                "Run the same command again to go on."
            ) from error


ALONE = Team()


def local_ranks() -> int:
    """How many ranks share this machine."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", "1"))


def launched_as_leader() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) == 1 or os.environ.get("RANK") == "0"


def own_device(device: torch.device) -> torch.device:
    """Under torchrun, each rank of a machine takes its own GPU."""
    if device.type != "cuda" or "LOCAL_RANK" not in os.environ:
        return device
    if (gpus := torch.cuda.device_count()) < local_ranks():
        raise ShamanQError(
            f"{local_ranks()} ranks need a GPU each, and there are {gpus}. Lower --nproc-per-node."
        )
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    return torch.device("cuda", torch.cuda.current_device())


@contextmanager
def joined(device: torch.device) -> Iterator[Team]:
    if dist.is_available() and dist.is_initialized():
        yield Team(dist.get_rank(), dist.get_world_size())
    elif int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield ALONE
    else:
        # Gradients of blocks that rest on the host go through gloo even on GPUs.
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(backend, timeout=_PATIENCE)
        try:
            yield Team(dist.get_rank(), dist.get_world_size())
        finally:
            dist.destroy_process_group()
