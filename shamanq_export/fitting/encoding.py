"""Encode a block's layers as filtered signs."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer

from ..method.codes import taps_by_rate
from ..method.curvature import TINY
from ..method.filtered import FilteredLinear
from ..method.ldlq import Encoding, encode_together
from ..models.structure import weight_of
from ..models.teacher import Model
from .encoders import PlacedEncoder
from .sensitivity import PreparedLayer, StoredSensitivity

# More at once give the encoder more tiles to run together. A weight takes up to 16 bytes.
WEIGHTS_AT_ONCE = {"cpu": 1 << 24, "cuda": 1 << 28}


def encode_layers(
    model: Model,
    groups: Sequence[Sequence[str]],
    wanted: Mapping[str, Layer],
    sensitivity: StoredSensitivity,
    encoder: PlacedEncoder,
) -> dict[str, tuple[FilteredLinear, float]]:
    """Encode those layers of `groups` that are `wanted`. Each comes with its relative error."""
    prepared: dict[str, PreparedLayer] = {}
    for layers in groups:
        if wanted.keys() & set(layers):
            prepared |= sensitivity.prepared(layers, encoder.device)
    done: dict[str, list[tuple[torch.Tensor, ...]]] = {n: [] for n in prepared if n in wanted}
    matrices = [(name, copy) for name in done for copy in range(max(wanted[name].experts, 1))]
    read = lru_cache(1)(lambda name: weight_of(model.get_submodule(name)).detach())
    for batch in _batches(matrices, wanted, WEIGHTS_AT_ONCE[encoder.device.type]):
        encodings = [_begin(read(name), copy, wanted[name], prepared[name]) for name, copy in batch]
        encode_together(encodings, encoder.encode)
        for (name, copy), e in zip(batch, encodings, strict=True):
            parts = e.signs, e.s1, prepared[name].inputs[copy].s2, e.cost
            done[name].append(tuple(part.cpu() for part in parts))
        del encodings, e  # before the next batch takes as much again
    return {name: _finish(model, name, wanted[name], prepared[name], done[name]) for name in done}


def _batches(
    matrices: Sequence[tuple[str, int]], layers: Mapping[str, Layer], limit: int
) -> Iterator[list[tuple[str, int]]]:
    batch: list[tuple[str, int]] = []
    weights = 0
    for name, copy in matrices:
        size = layers[name].rows * layers[name].columns
        if batch and weights + size > limit:
            yield batch
            batch, weights = [], 0
        batch.append((name, copy))
        weights += size
    yield from [batch] * bool(batch)


def _begin(weight: torch.Tensor, copy: int, layer: Layer, prepared: PreparedLayer) -> Encoding:
    assert layer.filter
    outputs = prepared.outputs[copy]
    weight = (weight[copy] if layer.experts else weight).to(outputs.s1.device, torch.float32)
    return Encoding(weight, prepared.inputs[copy], outputs, layer.filter.rates)


def _finish(
    model: Model,
    name: str,
    layer: Layer,
    prepared: PreparedLayer,
    copies: Sequence[tuple[torch.Tensor, ...]],
) -> tuple[FilteredLinear, float]:
    signs, s1, s2, cost = (
        torch.stack(p) if layer.experts else p[0] for p in zip(*copies, strict=True)
    )
    error = float(cost.sum()) / max(prepared.size, TINY)
    if not math.isfinite(error):
        raise ShamanQError(
            f"The fit of {name} is not finite, so the run stops here. Try other calibration text, "
            "or --precision fp32."
        )
    parts = {"signs": signs, "s1": s1, "s2": s2, "taps": torch.from_numpy(taps_by_rate())}
    if (bias := model.get_submodule(name).bias) is not None:
        parts["bias"] = bias.detach().cpu()
    return FilteredLinear.from_parts(layer, parts), min(error, 1.0)
