"""Bring a file's parts to the device, as an Architecture names them."""

from collections.abc import Sequence

from shamanq_formats.reader import PackedFile

from ...families.architecture import Architecture, UnsupportedError
from ..weights import ACTIVATIONS, Linear, Weights
from .device import Device
from .norms import NO_NORM, Norm
from .products import LinearGroup


class Loader:
    def __init__(self, file: PackedFile, plan: Architecture, on: Device) -> None:
        self.weights, self.plan, self.on = Weights(file, plan), plan, on
        self.activation = 1 + ACTIVATIONS[plan.activation]

    def norm(self, prefix: str, name: str | None, size: int | None = None) -> Norm:
        if name is None:
            return NO_NORM
        weight, bias = self.weights.norm(f"{prefix}.{name}".lstrip("."), size or self.plan.hidden)
        bias_here = None if bias is None else self.on.take(bias)
        return Norm(self.on.take(weight), bias_here, float(self.plan.norm_epsilon))

    def layers(self, prefix: str, names: tuple[str, ...], columns: int, rows: int) -> LinearGroup:
        return self.group(self.weights.linears(prefix, names, columns, rows))

    def group(self, linears: Sequence[Linear]) -> LinearGroup:
        if any(
            not own.layer.is_packed or (own.layer.experts and own.layer.bias) for own in linears
        ):
            raise UnsupportedError("dense layers in a block, or biases in its experts")
        return LinearGroup([(own.layer, own.parts) for own in linears], self.on)
