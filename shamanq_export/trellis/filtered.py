"""A layer of filtered signs as a torch module, whose scales and bias can be trained."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from shamanq_formats.dense import dense_layer
from shamanq_formats.manifest import Layer

from ..factors.factorized import by_expert, frozen, frozen_product
from .codes import filter_of

_BUFFERS = ("signs", "s1_start", "s2", "taps", "rates", "rotation")


class FilteredLinear(nn.Module):
    """Only s1 and the bias are trained. The norm or the layer before can do the work of s2.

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
        """`state` is a `state_dict`. If it has no `s1_shift`, the shift starts at zero."""
        super().__init__()
        for name in _BUFFERS:
            tensor = state[name].clone()  # it may be shared, or mapped from a file
            self.register_buffer(name, tensor.float() if tensor.is_floating_point() else tensor)
        self.s1_shift = frozen(state.get("s1_shift", torch.zeros_like(self.s1_start.flatten())))
        self.bias = frozen(state["bias"].flatten().float()) if "bias" in state else None
        self.base: nn.Parameter | None = None
        self.register_state_dict_post_hook(_drop_base)  # type: ignore[no-untyped-call]

    @classmethod
    def from_parts(cls, record: Layer, parts: Mapping[str, Tensor]) -> "FilteredLinear":
        """Make a layer from its tensors as a packed file holds them."""
        assert record.filter
        rates = torch.tensor(record.filter.rates)
        rotation = torch.tensor(record.filter.rotation)
        return cls({**parts, "s1_start": parts["s1"], "rates": rates, "rotation": rotation})

    @property
    def weight(self) -> Tensor:
        """An empty tensor, for a model that asks for the weight's type or device."""
        return self.s2.new_empty(0)

    def record(self) -> Layer:
        """Return what a packed file's manifest says of this layer."""
        return Layer(
            rows=self.s1_start.shape[-1],
            columns=self.s2.shape[-1],
            rank=0,
            bias=self.bias is not None,
            stages=0,
            experts=len(self.s1_start) if self.s1_start.ndim == 2 else 0,
            filter=filter_of(self.rates.tolist(), self.taps.cpu().numpy(), int(self.rotation)),
        )

    def expand(self) -> "FilteredLinear":
        """Compute the dense weight, so that the layer can run."""
        parts = {"signs": self.signs, "s1": self.s1_start, "s2": self.s2, "taps": self.taps}
        arrays = {name: tensor.cpu().numpy() for name, tensor in parts.items()}
        dense = torch.from_numpy(dense_layer(self.record(), arrays))
        base = dense.flatten(0, -2).to(self.signs.device, torch.bfloat16)
        self.base = nn.Parameter(base, requires_grad=False)
        return self

    def forward(self, x: Tensor, counts: Sequence[int] | None = None) -> Tensor:
        """For experts, `counts` says how many of the tokens each one takes."""
        kind = x.device.type
        dtype = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else x.dtype

        def apply(x: Tensor, base: Tensor, gain: Tensor, bias: Tensor | None) -> Tensor:
            y = frozen_product(x.to(dtype), base)
            return (y * gain if bias is None else torch.addcmul(bias, y, gain)).to(dtype)

        return by_expert(apply, x, counts, base=self.base, gain=self.s1_shift.exp(), bias=self.bias)

    def deployed(self) -> dict[str, Tensor]:
        """Return the layer's tensors as a packed file holds them."""
        s1 = self.s1_start * self.s1_shift.exp().view_as(self.s1_start)
        parts = {"signs": self.signs, "s1": s1.half(), "s2": self.s2.half(), "taps": self.taps}
        if self.bias is not None:
            parts["bias"] = self.bias.view_as(s1)
        return parts


def _drop_base(_module: nn.Module, state: dict[str, Tensor], prefix: str, _metadata: Any) -> None:
    state.pop(f"{prefix}base", None)
