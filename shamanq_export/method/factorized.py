"""The trainable form of a factorized layer."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .admm import Factors, sign
from .curvature import TINY

LATENTS = ("u", "v")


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


_sign_product: Callable[[Tensor, Tensor, bool], Tensor] = _SignProduct.apply


class FactorizedLinear(nn.Module):
    """With `relative`, latent rows have mean magnitude one and scales move as logarithms.

    One learning rate then means the same in every layer of every model. With a `center`, the
    factors see only the input's departure from it, so a flipped sign leaves the mean output alone.
    """

    s1_start: Tensor
    s2_start: Tensor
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

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor], *, relative: bool) -> "FactorizedLinear":
        """The inverse of `state_dict`. The latents keep their precision."""
        factors = Factors(state["u"], state["v"], state["s1_start"], state["s2_start"])
        layer = cls(factors, state.get("bias"), state.get("center"), relative=False)
        layer.relative = relative
        layer.s1_shift.copy_(state["s1_shift"])
        layer.s2_shift.copy_(state["s2_shift"])
        return layer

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
        return (y * s1 if self.bias is None else torch.addcmul(self.bias, y, s1)).to(dtype)

    def deployed(self) -> tuple[Factors, Tensor | None]:
        """Signs and FP16 scales, and the bias with the center folded into it."""
        s1, s2 = half_scales(*self.scales())
        factors = Factors(sign(self.u.float()), sign(self.v.float()), s1, s2)
        if self.center is None or self.bias is None:
            return factors, self.bias
        return factors, self.bias - s1 * (factors.u @ ((self.center * s2) @ factors.v))


def half_scales(s1: Tensor, s2: Tensor) -> tuple[Tensor, Tensor]:
    """FP16 scales with the same products and equal maxima, which leaves both the most range."""
    balance = s2.abs().max().clamp_min(TINY).sqrt() / s1.abs().max().clamp_min(TINY).sqrt()
    return (s1 * balance).half(), (s2 / balance).half()


def _unit_rows(latent: Tensor) -> Tensor:
    return latent / latent.abs().mean(1, keepdim=True).clamp_min(TINY)


def _frozen(tensor: Tensor) -> nn.Parameter:
    return nn.Parameter(tensor.clone(memory_format=torch.contiguous_format), requires_grad=False)
