"""A factorized layer as a torch module, whose signs and scales can be trained."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from shamanq_formats.signs import pack_bits
from shamanq_runtime.kernels.row_counts import with_usual_rows

from ..linalg import TINY
from .admm import Factors, sign

LATENTS = ("u", "v", "base")  # the large tensors, which are kept in BF16 and may be sharded
_STAGE_PARTS = ("u", "vt", "s1", "s2")  # as a packed file names them


class _SignProduct(torch.autograd.Function):
    """x · sign(latent), or x · sign(latent)ᵀ, with a straight-through gradient.

    The signs are taken again in the backward pass. Keeping them would double the latents' memory.
    """

    @staticmethod
    def forward(context: Any, x: Tensor, latent: Tensor, transposed: bool) -> Tensor:
        context.save_for_backward(x, latent)
        context.transposed = transposed
        signs = sign(latent.to(x.dtype))
        return x @ (signs.T if transposed else signs)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        x, latent = context.saved_tensors
        delta = gradients[0]
        x_gradient = None
        latent_gradient = None
        if context.needs_input_grad[0]:
            signs = sign(latent.to(x.dtype))
            x_gradient = delta @ (signs if context.transposed else signs.T)
        if context.needs_input_grad[1]:
            rows, columns = (delta, x) if context.transposed else (x, delta)
            latent_gradient = rows.flatten(0, -2).T @ columns.flatten(0, -2)
        return x_gradient, latent_gradient, None


class _FrozenProduct(torch.autograd.Function):
    """x · weightᵀ for a weight that is not trained. Autograd would keep its widened copy."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor) -> Tensor:
        context.save_for_backward(weight)
        return x @ weight.to(x.dtype).T

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (weight,) = context.saved_tensors
        return gradients[0] @ weight.to(gradients[0].dtype), None


frozen_product: Callable[[Tensor, Tensor], Tensor] = _FrozenProduct.apply
_sign_product: Callable[[Tensor, Tensor, bool], Tensor] = _SignProduct.apply


class FactorizedLinear(nn.Module):
    """y = diag(s1) · sign(u) · sign(v)ᵀ · diag(s2) · (x - center) + bias

    Each scale is a fixed start and a trained shift. With `relative`, the shift is a logarithm and
    each row of latents has a mean magnitude of one, so one learning rate suits every layer. With a
    `center`, a flipped sign does not change the layer's mean output.

    A file of format version 2 may hold a sum of several *stages* of factors. Only the last stage
    trains its signs, since it is the finest. The earlier ones act as one dense `base`, which has
    trained scales of its own.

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
        self.relative = relative
        self._expert_shape = tuple(factors.s1.shape[:-1])  # empty for a plain layer
        # All tensors are copied, since the given ones may be shared or mapped from a file.
        self.register_buffer("center", None if center is None else center.clone())
        u = factors.u.flatten(0, -2)
        v = factors.v.flatten(0, -2)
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
        *earlier, last = stages
        layer = cls(last, bias, center, relative=relative)
        if earlier:
            packed = [_packed(stage) for stage in earlier]
            state = {
                f"earlier_{part}": torch.stack([stage[part] for stage in packed])
                for part in _STAGE_PARTS
            }
            base = earlier[0].dense()
            for stage in earlier[1:]:
                base += stage.dense()
            layer._add_base(state | {"base": base.flatten(0, -2)})
        return layer

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor], *, relative: bool) -> "FactorizedLinear":
        """Rebuild a layer from its `state_dict`. The latents keep their values and their type."""
        factors = Factors(state["u"], state["v"], state["s1_start"], state["s2_start"])
        layer = cls(factors, state.get("bias"), state.get("center"), relative=False)
        layer.relative = relative
        layer.s1_shift.copy_(state["s1_shift"])
        layer.s2_shift.copy_(state["s2_shift"])
        if "base" in state:
            layer._add_base(state)
        return layer

    @property
    def stages(self) -> int:
        return 1 if self.base is None else 1 + len(self.earlier_s1)

    @property
    def weight(self) -> Tensor:
        """An empty tensor, for a model that asks for the weight's type or device."""
        return self.s1_start.new_empty(0)

    def scales(self) -> tuple[Tensor, Tensor]:
        s1 = self.s1_start.flatten()
        s2 = self.s2_start.flatten()
        if self.relative:
            return s1 * self.s1_shift.exp(), s2 * self.s2_shift.exp()
        return s1 + self.s1_shift, s2 + self.s2_shift

    def forward(self, x: Tensor, counts: Sequence[int] | None = None) -> Tensor:
        """For experts, `counts` says how many of the tokens each one takes."""
        kind = x.device.type
        is_autocast = torch.is_autocast_enabled(kind)
        dtype = torch.get_autocast_dtype(kind) if is_autocast else self.s1_start.dtype
        s1, s2 = self.scales()
        tensors = {"u": self.u, "v": self.v, "s1": s1, "s2": s2, "bias": self.bias}
        if self.base is not None:
            tensors["base"] = self.base
            tensors["base_s1"] = self.base_s1_shift.exp()
            tensors["base_s2"] = self.base_s2_shift.exp()
        if self.center is not None:
            x = x - self.center

        def apply(x: Tensor, bias: Tensor | None, **parts: Tensor) -> Tensor:
            inner = _sign_product((x * parts["s2"]).to(dtype), parts["v"], False)
            y = _sign_product(inner, parts["u"], True)
            y = y * parts["s1"] if bias is None else torch.addcmul(bias, y, parts["s1"])
            if "base" in parts:
                from_base = frozen_product((x * parts["base_s2"]).to(dtype), parts["base"])
                y = torch.addcmul(y, from_base, parts["base_s1"])
            return y.to(dtype)

        return by_expert(apply, x, counts, **tensors)

    def deployed(self) -> dict[str, Tensor]:
        """Return the layer's tensors as a packed file holds them, with the center in the bias."""
        s1, s2 = self.scales()
        by_rows = (self.u.float(), self.v.float(), s1, s2)
        last = Factors(*(part.unflatten(0, (*self._expert_shape, -1)) for part in by_rows))
        stages = [*self._earlier_stages(), _packed(last)]
        for stage in stages:
            stage["s1"], stage["s2"] = half_scales(stage["s1"], stage["s2"])
        # A file has a dimension of stages, after that of the experts, only if there are several.
        dimension = len(self._expert_shape)
        parts = {
            part: torch.stack([stage[part] for stage in stages], dimension).squeeze(dimension)
            for part in _STAGE_PARTS
        }
        if self.bias is not None:
            output_at_zero = self.bias if self.center is None else self(0 * self.center[None])[0]
            parts["bias"] = output_at_zero.view_as(self.s1_start)
        return parts

    def _add_base(self, state: Mapping[str, Tensor]) -> None:
        self.base = frozen(state["base"])
        self.base_s1_shift = frozen(state.get("base_s1_shift", torch.zeros_like(self.s1_shift)))
        self.base_s2_shift = frozen(state.get("base_s2_shift", torch.zeros_like(self.s2_shift)))
        for part in _STAGE_PARTS:
            self.register_buffer(f"earlier_{part}", state[f"earlier_{part}"].clone())

    def _earlier_stages(self) -> list[dict[str, Tensor]]:
        if self.base is None:
            return []
        stacks = {
            "u": self.get_buffer("earlier_u"),
            "vt": self.get_buffer("earlier_vt"),
            "s1": self.earlier_s1 * self.base_s1_shift.exp().view_as(self.s1_start),
            "s2": self.earlier_s2 * self.base_s2_shift.exp().view_as(self.s2_start),
        }
        return [
            {part: stack[index] for part, stack in stacks.items()}
            for index in range(len(self.earlier_s1))
        ]


def by_expert(
    apply: Callable[..., Tensor], x: Tensor, counts: Sequence[int] | None, **tensors: Tensor | None
) -> Tensor:
    """Call `apply` on each expert's tokens, with that expert's rows of `tensors`.

    A plain layer has no `counts`, and gets one call.
    """
    if counts is None:
        return apply(x, **tensors)
    experts = len(counts)
    chunks = {
        name: [None] * experts if tensor is None else tensor.chunk(experts)
        for name, tensor in tensors.items()
    }
    outputs = []
    for expert, tokens in enumerate(x.split(list(counts))):
        if len(tokens):
            of_expert = {name: parts[expert] for name, parts in chunks.items()}
            outputs.append(apply(with_usual_rows(tokens), **of_expert)[: len(tokens)])
    return torch.cat(outputs)


def half_scales(s1: Tensor, s2: Tensor) -> tuple[Tensor, Tensor]:
    """Return FP16 scales with the same products and equal maxima, which leaves the most range."""
    root_s1 = s1.abs().amax(-1, keepdim=True).clamp_min(TINY).sqrt()
    root_s2 = s2.abs().amax(-1, keepdim=True).clamp_min(TINY).sqrt()
    balance = root_s2 / root_s1
    return (s1 * balance).half(), (s2 / balance).half()


def frozen(tensor: Tensor) -> nn.Parameter:
    """Copy a tensor into a parameter that needs no gradient until an optimizer takes it."""
    return nn.Parameter(tensor.clone(memory_format=torch.contiguous_format), requires_grad=False)


def _packed(factors: Factors) -> dict[str, Tensor]:
    def packed_signs(latents: Tensor) -> Tensor:
        return torch.from_numpy(pack_bits((sign(latents) > 0).cpu().numpy()))

    return {
        "u": packed_signs(factors.u),
        "vt": packed_signs(factors.v.mT),
        "s1": factors.s1,
        "s2": factors.s2,
    }


def _unit_rows(latent: Tensor) -> Tensor:
    return latent / latent.abs().mean(1, keepdim=True).clamp_min(TINY)
