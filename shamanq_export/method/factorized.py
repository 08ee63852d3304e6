"""The trainable form of a factorized layer."""

from collections.abc import Callable, Mapping, Sequence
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


_frozen_product: Callable[[Tensor, Tensor], Tensor] = _FrozenProduct.apply
_sign_product: Callable[[Tensor, Tensor, bool], Tensor] = _SignProduct.apply


class FactorizedLinear(nn.Module):
    """With `relative`, latent rows have mean magnitude one and scales move as logarithms.

    One learning rate then means the same in every layer of every model. With a `center`, the
    factors see only the input's departure from it, so a flipped sign leaves the mean output alone.

    Of several stages only the last trains its signs: it is the finest, and can mend what the others
    leave. Those act as one dense `base` with scales of its own, which costs far less than they do.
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
        self.relative = relative
        self.u = _frozen(_unit_rows(factors.u) if relative else factors.u)
        self.v = _frozen(_unit_rows(factors.v) if relative else factors.v)
        self.register_buffer("s1_start", factors.s1.clone())
        self.register_buffer("s2_start", factors.s2.clone())
        self.s1_shift = _frozen(torch.zeros_like(factors.s1))
        self.s2_shift = _frozen(torch.zeros_like(factors.s2))
        self.bias = None if bias is None else _frozen(bias)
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
            layer._add_base(state | {"base": sum(stage.dense() for stage in earlier)})  # type: ignore[dict-item]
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
        self.base = _frozen(state["base"])
        self.base_s1_shift = _frozen(state.get("base_s1_shift", torch.zeros_like(self.s1_start)))
        self.base_s2_shift = _frozen(state.get("base_s2_shift", torch.zeros_like(self.s2_start)))
        for part in _EARLIER:
            self.register_buffer(f"earlier_{part}", state[f"earlier_{part}"].clone())

    @property
    def stages(self) -> int:
        return 1 if self.base is None else 1 + len(self.earlier_s1)

    def scales(self) -> tuple[Tensor, Tensor]:
        if self.relative:
            return self.s1_start * self.s1_shift.exp(), self.s2_start * self.s2_shift.exp()
        return self.s1_start + self.s1_shift, self.s2_start + self.s2_shift

    def forward(self, x: Tensor) -> Tensor:
        (s1, s2), kind = self.scales(), x.device.type
        dtype = torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else s1.dtype
        scaled = x * s2 if self.center is None else torch.addcmul(-self.center * s2, x, s2)
        inner = _sign_product(scaled.to(dtype), self.v, False)
        y = _sign_product(inner, self.u, True)
        y = y * s1 if self.bias is None else torch.addcmul(self.bias, y, s1)
        if self.base is not None:
            y = torch.addcmul(y, *self._through_base(x, dtype))
        return y.to(dtype)

    def _through_base(self, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The product, and the scale that it still lacks."""
        assert self.base is not None
        scaled = (x if self.center is None else x - self.center) * self.base_s2_shift.exp()
        return _frozen_product(scaled.to(dtype), self.base), self.base_s1_shift.exp()

    def deployed(self) -> dict[str, Tensor]:
        """The layer's tensors as a file holds them. The center is folded into the bias."""
        last = Factors(self.u.float(), self.v.float(), *self.scales())
        stages = [*self._earlier_stages(), _packed(last)]
        for stage in stages:
            stage["s1"], stage["s2"] = half_scales(stage["s1"], stage["s2"])
        parts = {k: torch.stack([stage[k] for stage in stages]).squeeze(0) for k in _EARLIER}
        if self.bias is None:
            return parts
        return parts | {
            "bias": self.bias if self.center is None else self(0 * self.center[None])[0]
        }

    def _earlier_stages(self) -> list[dict[str, Tensor]]:
        if self.base is None:
            return []
        s1 = self.earlier_s1 * self.base_s1_shift.exp()
        s2 = self.earlier_s2 * self.base_s2_shift.exp()
        parts = zip(
            self.get_buffer("earlier_u"), self.get_buffer("earlier_vt"), s1, s2, strict=True
        )
        return [dict(zip(_EARLIER, stage, strict=True)) for stage in parts]


def _packed(factors: Factors) -> dict[str, Tensor]:
    u, vt = (pack_bits((sign(part) > 0).cpu().numpy()) for part in (factors.u, factors.v.T))
    return {
        "u": torch.from_numpy(u),
        "vt": torch.from_numpy(vt),
        "s1": factors.s1,
        "s2": factors.s2,
    }


def half_scales(s1: Tensor, s2: Tensor) -> tuple[Tensor, Tensor]:
    """FP16 scales with the same products and equal maxima, which leaves both the most range."""
    balance = s2.abs().max().clamp_min(TINY).sqrt() / s1.abs().max().clamp_min(TINY).sqrt()
    return (s1 * balance).half(), (s2 / balance).half()


def _unit_rows(latent: Tensor) -> Tensor:
    return latent / latent.abs().mean(1, keepdim=True).clamp_min(TINY)


def _frozen(tensor: Tensor) -> nn.Parameter:
    return nn.Parameter(tensor.clone(memory_format=torch.contiguous_format), requires_grad=False)
