"""Write the finished student into the run folder, as a .sqpk file with 16-bit tables."""

from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.dtypes import Array, to_float32
from shamanq_formats.manifest import Layer, Manifest, Source
from shamanq_formats.signs import pack_bits
from shamanq_formats.writer import write

from ..method.factorized import FactorizedLinear
from ..models.structure import plain_parameters
from ..models.teacher import portable
from .job import Job

_ROWS_AT_ONCE = 4096


def save_result(job: Job, layers: dict[str, Layer], source: Source, assets: dict[str, str]) -> None:
    model, structure = job.model, job.structure
    tensors = {
        name: _sixteen_bits(tensor) if tensor.ndim > 1 else tensor.float().cpu().numpy()
        for name, tensor in plain_parameters(model, structure).items()
    }
    for name in layers:
        tensors |= {f"{name}.{part}": a for part, a in _packed(model.get_submodule(name)).items()}
    for name, array in tensors.items():
        if array.dtype != np.uint8 and not np.isfinite(to_float32(array)).all():
            raise ShamanQError(f"Tuning drove {name} out of range. Run again with lower rates.")
    for name in structure.tables:
        tensors[f"{name}.weight"] = _sixteen_bits(model.get_submodule(name).weight)
    generation = {k: v for k, v in portable(model.generation_config).items() if v is not None}
    manifest = Manifest(
        source=source,
        config=portable(model.config),
        layers=layers,
        tables=structure.tables,
        tied=structure.tied,
        generation_config=generation,
        recipe=asdict(job.recipe),
    )
    write(job.folder.result, manifest, tensors, assets)


def _packed(layer: FactorizedLinear) -> dict[str, Array]:
    factors, bias = layer.deployed()
    parts = {
        "u": pack_bits((factors.u > 0).cpu().numpy()),
        "vt": pack_bits((factors.v.T > 0).cpu().numpy()),
        "s1": factors.s1.cpu().numpy(),
        "s2": factors.s2.cpu().numpy(),
    }
    return parts if bias is None else {**parts, "bias": bias.cpu().numpy()}


def _sixteen_bits(tensor: Tensor) -> Array:
    """BF16 where that is exact or FP16 would overflow; FP16 otherwise."""
    parts = tensor.split(_ROWS_AT_ONCE)
    exact = all(torch.equal(part.bfloat16().float(), part.float()) for part in parts)
    if exact or not all(part.half().isfinite().all() for part in parts):
        return tensor.bfloat16().view(torch.uint16).cpu().numpy()
    return tensor.half().cpu().numpy()
