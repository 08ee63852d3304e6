"""Packed layers and tables as torch modules on the Triton kernels."""

from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor, nn

from shamanq_formats.manifest import Layer, Table

from ..gpu.device import Device
from ..gpu.products import LinearGroup
from ..gpu.tables import table_on
from .modules import Parts


class TritonKernels:
    def __init__(self) -> None:
        self._on = Device.here()
        self.device = self._on.device
        self.dtype = self._on.dtype
        self.target = self._on.target

    def linears(self, group: Sequence[tuple[Layer, Parts]]) -> Sequence[nn.Module]:
        shared = _SharedInput(LinearGroup(group, self._on), [layer.rows for layer, _ in group])
        return [_Call(partial(shared.output, index)) for index in range(len(group))]

    def table(self, table: Table, parts: Parts) -> tuple[nn.Module, nn.Module]:
        on_device = table_on(table, parts, self._on)
        # Logits stay in FP32: BF16 cannot tell close ones apart.
        head = _Call(lambda x: on_device.logits(_flat(x)).view(*x.shape[:-1], -1))
        return _Call(lambda ids: on_device.rows(ids).to(self.dtype)), head


class _Call(nn.Module):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._function = function

    def forward(self, x: Tensor) -> Tensor:
        return self._function(x)


class _SharedInput:
    def __init__(self, group: LinearGroup, rows: list[int]) -> None:
        self._group, self._rows = group, rows
        self._input: Tensor | None = None
        self._waiting: dict[int, Tensor] = {}

    def output(self, index: int, x: Tensor) -> Tensor:
        """The first layer to be called runs them all; the others find their outputs waiting."""
        if self._input is not x or index not in self._waiting:
            y = self._group(_flat(x)).to(x.dtype).view(*x.shape[:-1], -1)
            self._waiting = dict(enumerate(y.split(self._rows, -1)))
        y = self._waiting.pop(index)
        self._input = x if self._waiting else None
        return y


def _flat(x: Tensor) -> Tensor:
    return x.detach().reshape(-1, x.shape[-1]).float().contiguous()
