"""The trainable form of a layer of filtered signs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from shamanq_formats.dense import dense_layer
from shamanq_formats.manifest import Layer

from .codes import filter_of
from .factorized import frozen, frozen_product

_STORED = ("signs", "s1_start", "s2", "taps", "rates", "rotation")


class FilteredLinear(nn.Module):
    """Only s1 and the bias train. The norm or the layer before this one can do the work of s2.

    `base` is the dense weight that the layer computes with. It follows from the signs, so it is no
    part of the state, and exists only after `expand`.
    """

    signs: Tensor
    s1_start: Tensor
    s2: Tensor
    taps: Tensor
    rates: Tensor
    rotation: Tensor

    def __init__(self, state: Mapping[str, Tensor]) -> None:
        """`state` is a `state_dict`, which may lack the shift."""
        super().__init__()
        for name in _STORED:
            tensor = state[name].clone()  # it may be shared, or mapped from a file
            self.register_buffer(name, tensor.float() if tensor.is_floating_point() else tensor)
        self.s1_shift = frozen(state.get("s1_shift", torch.zeros_like(self.s1_start.flatten())))
        self.bias = frozen(state["bias"].flatten().float()) if "bias" in state else None
        self.base: nn.Parameter | None = None
        self.register_state_dict_post_hook(_drop_base)  # type: ignore[no-untyped-call]

    @classmethod
    def from_parts(cls, record: Layer, parts: Mapping[str, Tensor]) -> "FilteredLinear":
        """Take the tensors as a file holds them."""
        assert record.filter
        rates, rotation = map(torch.tensor, (record.filter.rates, record.filter.rotation))
        return cls({**parts, "s1_start": parts["s1"], "rates": rates, "rotation": rotation})

    @property
    def weight(self) -> Tensor:
        """For a model that asks for its type or device."""
        return self.s2.new_empty(0)

    def record(self) -> Layer:
        *experts, rows = self.s1_start.shape
        stored = filter_of(self.rates.tolist(), self.taps.cpu().numpy(), int(self.rotation))
        layer = Layer(rows, self.s2.shape[-1], 0, self.bias is not None, stages=0, filter=stored)
        return replace(layer, experts=sum(experts))

    def expand(self) -> "FilteredLinear":
        parts = {"signs": self.signs, "s1": self.s1_start, "s2": self.s2, "taps": self.taps}
        dense = dense_layer(self.record(), {name: t.cpu().numpy() for name, t in parts.items()})
        base = torch.from_numpy(dense).flatten(0, -2).to(self.signs.device, torch.bfloat16)
        self.base = nn.Parameter(base, requires_grad=False)
        return self

    def forward(self, x: Tensor, counts: Sequence[int] | None = None) -> Tensor:
        """For experts, `counts` says how many of the tokens each one takes."""
        kind = x.device.type
        dtype = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else x.dtype
        parts: list[Any] = [self.base, self.s1_shift.exp(), self.bias]
        if counts is None:
            return _through(dtype, x, *parts)
        split = ([None] * len(counts) if p is None else p.chunk(len(counts)) for p in parts)
        each = zip(x.split(list(counts)), *split, strict=True)
        return torch.cat([_through(dtype, *expert) for expert in each if len(expert[0])])

    def deployed(self) -> dict[str, Tensor]:
        """Return the layer's tensors as a file holds them."""
        s1 = self.s1_start * self.s1_shift.exp().view_as(self.s1_start)
        parts = {"signs": self.signs, "s1": s1.half(), "s2": self.s2.half(), "taps": self.taps}
        return parts if self.bias is None else parts | {"bias": self.bias.view_as(s1)}


def _through(
    dtype: torch.dtype, x: Tensor, base: Tensor, gain: Tensor, bias: Tensor | None
) -> Tensor:
    y = frozen_product(x.to(dtype), base)
    return (y * gain if bias is None else torch.addcmul(bias, y, gain)).to(dtype)


def _drop_base(_module: nn.Module, state: dict[str, Tensor], prefix: str, _metadata: Any) -> None:
    state.pop(f"{prefix}base", None)
