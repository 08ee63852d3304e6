"""Bring a file's parts to the device, as an Architecture names them."""

from collections.abc import Sequence

from shamanq_formats.manifest import Layer
from shamanq_formats.reader import PackedFile

from ...families.architecture import Architecture
from ...families.recurrent import Mamba, ShortConvolution
from ...families.unsupported import UnsupportedError
from ..weights import ACTIVATIONS, Linear, Weights
from .dense import DenseLayer
from .device import Device
from .norms import NO_NORM, Norm
from .products import LinearGroup, Parts


class Loader:
    def __init__(self, file: PackedFile, plan: Architecture, on: Device) -> None:
        _check_parts(plan)
        self.weights = Weights(file, plan)
        self.plan = plan
        self.on = on
        self.activation = 1 + ACTIVATIONS[plan.activation]

    def norm(self, prefix: str, name: str | None, size: int | None = None) -> Norm:
        if name is None:
            return NO_NORM
        weight, bias = self.weights.norm(f"{prefix}.{name}".lstrip("."), size or self.plan.hidden)
        bias_here = None if bias is None else self.on.take(bias)
        return Norm(self.on.take(weight), bias_here, float(self.plan.norm_epsilon))

    def layers(
        self, prefix: str, names: tuple[str, ...], columns: int, rows: int, norm: Norm = NO_NORM
    ) -> LinearGroup:
        return self.group(self.weights.linears(prefix, names, columns, rows), norm)

    def group(
        self, linears: Sequence[Linear], norm: Norm = NO_NORM, *, chosen: int = 1
    ) -> LinearGroup:
        return LinearGroup(_members(linears, norm), self.on, norm, chosen=chosen)

    def activated_group(
        self, linears: Sequence[Linear], norm: Norm, chosen: int = 1
    ) -> LinearGroup:
        members = _members(linears, norm)
        is_gated = self.plan.gated
        return LinearGroup(
            members, self.on, norm, self.activation, is_gated=is_gated, chosen=chosen
        )

    def dense(self, linear: Linear, norm: Norm = NO_NORM) -> DenseLayer:
        if linear.layer.is_packed or linear.layer.bias or norm.bias is not None:
            raise UnsupportedError("this kind of router or gate")
        return DenseLayer(self.on.take(linear.parts["weight"]).to(self.on.dtype), norm)


def _check_parts(plan: Architecture) -> None:
    """Refuse the parts that only the native engine has. Such a model runs through transformers."""
    mixers = [block.mixer for block in plan.blocks]
    experts = [block.experts for block in plan.blocks if block.experts]
    lacking = {
        "Mamba": any(isinstance(mixer, Mamba) for mixer in mixers),
        "short convolutions": any(isinstance(mixer, ShortConvolution) for mixer in mixers),
        "latent attention": any(attention.latent for attention in plan.attentions),
        "attention sinks": any(attention.sinks for attention in plan.attentions),
        "this activation": plan.clamped_gate or plan.activation == "relu2",
        "this routing": any(one.is_sigmoid or one.choice_bias or one.groups > 1 for one in experts),
        "blocks with no feed-forward layer": not all(block.feed_norm for block in plan.blocks),
    }
    for part, is_needed in lacking.items():
        if is_needed:
            raise UnsupportedError(part)


def _members(linears: Sequence[Linear], norm: Norm) -> list[tuple[Layer, Parts]]:
    layers = [linear.layer for linear in linears]
    dense = [layer for layer in layers if not layer.is_packed]
    if len(dense) == len(layers) or (dense and norm.bias is not None):
        raise UnsupportedError("dense layers at this place in a block")
    if any(layer.bias and (layer.experts or not layer.is_packed) for layer in layers):
        raise UnsupportedError("biases in experts or in dense layers")
    return [(linear.layer, linear.parts) for linear in linears]
