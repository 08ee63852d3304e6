"""The trainable form of a factorized layer."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from shamanq_formats.signs import pack_bits

from .admm import Factors, sign
from .curvature import TINY

LATENTS = ("u", "v", "base")  # the large tensors, which are kept narrow and may be sharded
_EARLIER = ("u", "vt", "s1", "s2")


class _SignProduct(torch.autograd.Function):
    """x · sign(latent), or x · sign(latent)ᵀ, with a straight-through gradient.

    The signs are taken again in the backward pass: kept, they would double the latents' memory.
    """

    @staticmethod
    def forward(context: Any, x: Tensor, latent: Tensor, transposed: bool) -> Tensor:
        context.save_for_backward(x, latent)
        context.transposed = transposed
        signs = sign(latent.to(x.dtype))
        return x @ (signs.T if transposed else signs)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        (x, latent), (delta,) = context.saved_tensors, gradients
        of_x = of_latent = None
        if context.needs_input_grad[0]:
            signs = sign(latent.to(x.dtype))
            of_x = delta @ (signs if context.transposed else signs.T)
        if context.needs_input_grad[1]:
            rows, columns = (delta, x) if context.transposed else (x, delta)
            of_latent = rows.flatten(0, -2).T @ columns.flatten(0, -2)
        return of_x, of_latent, None


class _FrozenProduct(torch.autograd.Function):
    """x · weightᵀ. Autograd would keep the widened copy of the weight."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(weight)
        return x @ weight.to(x.dtype).T

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return gradients[0] @ context.saved_tensors[0].to(gradients[0].dtype), None


frozen_product: Callable[[Tensor, Tensor], Tensor] = _FrozenProduct.apply
_sign_product: Callable[[Tensor, Tensor, bool], Tensor] = _SignProduct.apply


class FactorizedLinear(nn.Module):
    """With `relative`, latent rows have mean magnitude one and scales move as logarithms.

    One learning rate then means the same in every layer of every model. With a `center`, the
    factors see only the input's departure from it, so a flipped sign leaves the mean output alone.

    A stored file may hold several stages. Only the last trains its signs: it is the finest, and can
    mend what the others leave. Those act as one dense `base` with scales of its own.

    Experts lie one after the other along each tensor's first dimension. So an expert with no
    tokens has a gradient like any other, and sharded processes stay in step.
    """

    s1_start: Tensor
    s2_start: Tensor
    earlier_s1: Tensor
    earlier_s2: Tensor
    center: Tensor | None

    def __init__(
        self, factors: Factors, bias: Tensor | None, center: Tensor | None = None, *, relative: bool
    ) -> None:
        super().__init__()
        # All tensors are copied: the given ones may be shared, or mapped from a file.
        self.register_buffer("center", None if center is None else center.clone())
        self.relative, self._lead = relative, tuple(factors.s1.shape[:-1])
        u, v = factors.u.flatten(0, -2), factors.v.flatten(0, -2)
        self.u = frozen(_unit_rows(u) if relative else u)
        self.v = frozen(_unit_rows(v) if relative else v)
        self.register_buffer("s1_start", factors.s1.clone())
        self.register_buffer("s2_start", factors.s2.clone())
        self.s1_shift = frozen(torch.zeros_like(factors.s1.flatten()))
        self.s2_shift = frozen(torch.zeros_like(factors.s2.flatten()))
        self.bias = None if bias is None else frozen(bias.flatten())
        self.base: nn.Parameter | None = None

    @classmethod
    def from_stages(
        cls,
        stages: Sequence[Factors],
        bias: Tensor | None,
        center: Tensor | None,
        *,
        relative: bool,
    ) -> "FactorizedLinear":
        layer = cls(stages[-1], bias, center, relative=relative)
        if earlier := stages[:-1]:
            parts = [_packed(stage) for stage in earlier]
            state = {f"earlier_{k}": torch.stack([part[k] for part in parts]) for k in _EARLIER}
            base = reduce(Tensor.add_, (stage.dense() for stage in earlier))
            layer._add_base(state | {"base": base.flatten(0, -2)})
        return layer

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor], *, relative: bool) -> "FactorizedLinear":
        """The inverse of `state_dict`. The latents keep their precision."""
        factors = Factors(state["u"], state["v"], state["s1_start"], state["s2_start"])
        layer = cls(factors, state.get("bias"), state.get("center"), relative=False)
        layer.relative = relative
        layer.s1_shift.copy_(state["s1_shift"])
        layer.s2_shift.copy_(state["s2_shift"])
        if "base" in state:
            layer._add_base(state)
        return layer

    def _add_base(self, state: Mapping[str, Tensor]) -> None:
        self.base = frozen(state["base"])
        self.base_s1_shift = frozen(state.get("base_s1_shift", torch.zeros_like(self.s1_shift)))
        self.base_s2_shift = frozen(state.get("base_s2_shift", torch.zeros_like(self.s2_shift)))
        for part in _EARLIER:
            self.register_buffer(f"earlier_{part}", state[f"earlier_{part}"].clone())

    @property
    def stages(self) -> int:
        return 1 if self.base is None else 1 + len(self.earlier_s1)

    @property
    def weight(self) -> Tensor:
        """For a model that asks for its type or device."""
        return self.s1_start.new_empty(0)

    def scales(self) -> tuple[Tensor, Tensor]:
        s1, s2 = self.s1_start.flatten(), self.s2_start.flatten()
        if self.relative:
            return s1 * self.s1_shift.exp(), s2 * self.s2_shift.exp()
        return s1 + self.s1_shift, s2 + self.s2_shift

    def forward(self, x: Tensor, counts: Sequence[int] | None = None) -> Tensor:
        """For experts, `counts` says how many of the tokens each one takes."""
        kind = x.device.type
        cast = torch.is_autocast_enabled(kind)
        dtype = torch.get_autocast_dtype(kind) if cast else self.s1_start.dtype
        parts: list[Any] = [self.u, self.v, *self.scales(), self.bias]
        if self.base is not None:
            parts += [self.base, self.base_s1_shift.exp(), self.base_s2_shift.exp()]
        if counts is None:
            return _through(dtype, x if self.center is None else x - self.center, *parts)
        split = ([None] * len(counts) if p is None else p.chunk(len(counts)) for p in parts)
        each = zip(x.split(list(counts)), *split, strict=True)
        return torch.cat([_through(dtype, *expert) for expert in each if len(expert[0])])

    def deployed(self) -> dict[str, Tensor]:
        """The layer's tensors as a file holds them. The center is folded into the bias."""
        whole = self.u.float(), self.v.float(), *self.scales()
        last = Factors(*(part.unflatten(0, (*self._lead, -1)) for part in whole))
        stages = [*self._earlier_stages(), _packed(last)]
        for stage in stages:
            stage["s1"], stage["s2"] = half_scales(stage["s1"], stage["s2"])
        at = len(self._lead)
        parts = {k: torch.stack([stage[k] for stage in stages], at).squeeze(at) for k in _EARLIER}
        if self.bias is None:
            return parts
        bias = self.bias if self.center is None else self(0 * self.center[None])[0]
        return parts | {"bias": bias.view_as(self.s1_start)}

    def _earlier_stages(self) -> list[dict[str, Tensor]]:
        if self.base is None:
            return []
        s1 = self.earlier_s1 * self.base_s1_shift.exp().view_as(self.s1_start)
        s2 = self.earlier_s2 * self.base_s2_shift.exp().view_as(self.s2_start)
        signs = self.get_buffer("earlier_u"), self.get_buffer("earlier_vt")
        return [
            dict(zip(_EARLIER, stage, strict=True)) for stage in zip(*signs, s1, s2, strict=True)
        ]


def _through(
    dtype: torch.dtype,
    x: Tensor,
    u: Tensor,
    v: Tensor,
    s1: Tensor,
    s2: Tensor,
    bias: Tensor | None,
    *earlier: Tensor,
) -> Tensor:
    y = _sign_product(_sign_product((x * s2).to(dtype), v, False), u, True)
    y = y * s1 if bias is None else torch.addcmul(bias, y, s1)
    if earlier:
        base, of_rows, of_columns = earlier
        y = torch.addcmul(y, frozen_product((x * of_columns).to(dtype), base), of_rows)
    return y.to(dtype)


def _packed(factors: Factors) -> dict[str, Tensor]:
    u, vt = (pack_bits((sign(part) > 0).cpu().numpy()) for part in (factors.u, factors.v.mT))
    return {
        "u": torch.from_numpy(u),
        "vt": torch.from_numpy(vt),
        "s1": factors.s1,
        "s2": factors.s2,
    }


def half_scales(s1: Tensor, s2: Tensor) -> tuple[Tensor, Tensor]:
    """FP16 scales with the same products and equal maxima, which leaves both the most range."""
    of_s1, of_s2 = (s.abs().amax(-1, keepdim=True).clamp_min(TINY).sqrt() for s in (s1, s2))
    balance = of_s2 / of_s1
    return (s1 * balance).half(), (s2 / balance).half()


def _unit_rows(latent: Tensor) -> Tensor:
    return latent / latent.abs().mean(1, keepdim=True).clamp_min(TINY)


def frozen(tensor: Tensor) -> nn.Parameter:
    return nn.Parameter(tensor.clone(memory_format=torch.contiguous_format), requires_grad=False)
