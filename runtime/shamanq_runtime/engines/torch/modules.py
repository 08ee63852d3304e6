"""Packed layers as torch modules, on the reference and C kernels."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

import torch
from torch import Tensor, nn

from shamanq_formats.dense import dense_table
from shamanq_formats.dtypes import Array
from shamanq_formats.manifest import Layer, Table

from ...kernels.cpu import abi, runner
from ...kernels.reference import factorized_product, filter_windows, filtered_product, tensor_of

Parts = Mapping[str, Array]


class Kernels(Protocol):
    """Makes the packed modules of one back end."""

    @property
    def device(self) -> torch.device: ...

    @property
    def dtype(self) -> torch.dtype: ...

    @property
    def target(self) -> str: ...

    def linears(self, group: Sequence[tuple[Layer, Parts]]) -> Sequence[nn.Module]:
        """Return a module for each layer of a group, all of which are called on one input."""
        ...

    def table(self, table: Table, parts: Parts) -> tuple[nn.Module, nn.Module]:
        """Return the lookup and the head, which share the table's memory."""
        ...


def dense_table_modules(weight: Tensor) -> tuple[nn.Module, nn.Module]:
    lookup = nn.Embedding.from_pretrained(weight)
    head = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
    head.weight = lookup.weight
    return lookup, head


class ReferenceKernels:
    device = torch.device("cpu")
    dtype = torch.float32
    target = "torch"

    def linears(self, group: Sequence[tuple[Layer, Parts]]) -> Sequence[nn.Module]:
        return [_ReferenceLinear(layer, parts) for layer, parts in group]

    def table(self, table: Table, parts: Parts) -> tuple[nn.Module, nn.Module]:
        return dense_table_modules(torch.from_numpy(dense_table(table, parts)))


class _ReferenceLinear(nn.Module):
    def __init__(self, layer: Layer, parts: Parts) -> None:
        super().__init__()
        names = ("s1", "s2", "bias", *(("signs",) if layer.filter else ("u", "vt")))
        tensors = {name: tensor_of(parts[name]) if name in parts else None for name in names}
        self._product: Callable[..., Tensor] = partial(factorized_product, rank=layer.stage_rank)
        if layer.filter:
            self._product = partial(filtered_product, rotation=layer.filter.rotation)
            windows = filter_windows(layer.filter, layer.rows, parts["taps"])
            tensors["windows"], tensors["weights"] = windows
        for name, tensor in tensors.items():
            self.register_buffer(name, tensor)

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, **self._buffers)


class CpuKernels:
    device = torch.device("cpu")
    dtype = torch.float32

    def __init__(self, threads: int | None) -> None:
        self._runner = runner.Runner(threads)
        self.target = self._runner.instruction_set

    def linears(self, group: Sequence[tuple[Layer, Parts]]) -> Sequence[nn.Module]:
        return [_CpuProduct(self._runner, runner.bind_linear(*member)) for member in group]

    def table(self, table: Table, parts: Parts) -> tuple[nn.Module, nn.Module]:
        bound = runner.bind_table(table, parts)
        return _CpuLookup(bound), _CpuProduct(self._runner, bound)


class _CpuProduct(nn.Module):
    def __init__(self, shared: runner.Runner, bound: abi.Linear | abi.Table) -> None:
        super().__init__()
        self._runner, self._bound = shared, bound

    def forward(self, x: Tensor) -> Tensor:
        y = self._runner.apply(self._bound, x.detach().float().numpy())
        return torch.from_numpy(y).to(x.dtype)


class _CpuLookup(nn.Module):
    def __init__(self, bound: abi.Table) -> None:
        super().__init__()
        self._bound = bound

    def forward(self, ids: Tensor) -> Tensor:
        return torch.from_numpy(runner.lookup(self._bound, ids.numpy()))
