"""Cut layers into single matrices for the encoder, and join the results into layers again."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer

from ..linalg import TINY
from .codes import taps_by_rate
from .filtered import FilteredLinear
from .ldlq import Encoding


class EncodedMatrix(NamedTuple):
    """What is left of a finished `Encoding`, on the host."""

    signs: Tensor
    s1: Tensor
    s2: Tensor
    cost: Tensor

    @classmethod
    def of(cls, encoding: Encoding) -> "EncodedMatrix":
        return cls(encoding.signs.cpu(), encoding.s1.cpu(), encoding.s2.cpu(), encoding.cost.cpu())


def batches_of_matrices(layers: Mapping[str, Layer], limit: int) -> Iterator[list[tuple[str, int]]]:
    """Yield pairs of a layer's name and an expert's index, with at most `limit` weights at once.

    A plain layer has only the index 0. A matrix that is larger than the limit goes alone.
    """
    batch: list[tuple[str, int]] = []
    weights = 0
    for name, layer in layers.items():
        size = layer.rows * layer.columns
        for expert in range(max(layer.experts, 1)):
            if batch and weights + size > limit:
                yield batch
                batch = []
                weights = 0
            batch.append((name, expert))
            weights += size
    if batch:
        yield batch


def assemble_layer(
    *,
    name: str,
    record: Layer,
    matrices: Sequence[EncodedMatrix],
    bias: Tensor | None,
    weight_cost: float,
) -> tuple[FilteredLinear, float]:
    """Return the layer, and its relative error: the cost of its errors over `weight_cost`."""
    if record.experts:
        signs, *others = zip(*matrices, strict=True)
        join_signs = torch.cat if record.has_expert_rates else torch.stack
        whole = EncodedMatrix(join_signs(signs), *map(torch.stack, others))
    else:
        whole = matrices[0]
    error = float(whole.cost.sum()) / max(weight_cost, TINY)
    if not math.isfinite(error):
        raise ShamanQError(
            f"The fit of {name} is not finite, so the run stops here. Try other calibration text, "
            "or --precision fp32."
        )
    taps = torch.from_numpy(taps_by_rate())
    parts = {"signs": whole.signs, "s1": whole.s1, "s2": whole.s2, "taps": taps}
    if bias is not None:
        parts["bias"] = bias.detach().cpu()
    return FilteredLinear.from_parts(record, parts), min(error, 1.0)
