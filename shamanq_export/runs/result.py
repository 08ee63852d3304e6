"""A stored student as the tensors of a .sqpk file with 16-bit tables, and back."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.dense import stages_of
from shamanq_formats.dtypes import Array, to_float32
from shamanq_formats.manifest import Layer, named_tensors
from shamanq_formats.reader import PackedFile
from shamanq_formats.signs import unpack_bits

from ..method.admm import Factors
from ..method.factorized import FactorizedLinear
from ..method.filtered import FilteredLinear
from ..models.deferred import loaded
from ..models.structure import Structure
from ..models.student import ERROR, errors_in, split_block_state, with_latents_as
from ..models.teacher import Model
from .students import StoredStudent
from .tensor_files import Tensors

_ROWS_AT_ONCE = 4096
# Of a latent that is made from a bare sign. A fit's latents have a mean magnitude of one, but most
# of them never come near a flip; these must all be within reach.
_LOADED_MAGNITUDE = 0.1


def packed_student(
    student: StoredStudent, teacher: Model, structure: Structure, *, relative: bool
) -> tuple[dict[str, Layer], dict[str, Array]]:
    """The teacher gives the tables. Only one block's latents are in memory at a time."""
    plain = student.folder.load(student.ends)
    records: dict[str, Layer] = {}
    tensors: dict[str, Array] = {}
    for index, block in enumerate(structure.blocks):
        state = student.load_block(index)
        layers, rest = split_block_state(block, state, relative=relative)
        plain |= {f"{block}.{name}": tensor.clone() for name, tensor in rest.items()}
        records |= layers_in_block(structure, block, state)
        for name, layer in layers.items():
            parts = {part: tensor.numpy() for part, tensor in layer.deployed().items()}
            if "signs" in parts:  # as mapped from the block's file, so that they take no memory
                parts["signs"] = state[f"{name}.signs"].numpy()
            tensors |= named_tensors(f"{block}.{name}", records[f"{block}.{name}"], parts)
    for name, tensor in plain.items():
        tensors[name] = _sixteen_bits(tensor) if tensor.ndim == 2 else tensor.float().numpy()
    for name, array in tensors.items():
        if array.dtype != np.uint8 and not np.isfinite(to_float32(array)).all():
            raise ShamanQError(f"Tuning drove {name} out of range. Run again with lower rates.")
    for name in structure.tables:
        tensors[f"{name}.weight"] = _sixteen_bits(loaded(teacher.get_submodule(name).weight))
    return {name: records[name] for name in structure.layers}, dict(sorted(tensors.items()))


def layers_in_block(structure: Structure, block: str, state: Tensors) -> dict[str, Layer]:
    """Return the records of the layers in a block's state."""
    layers, records = split_block_state(block, state, relative=True)[0], {}
    for name, error in errors_in(state).items():
        layer, known = layers[name.removeprefix(f"{block}.")], structure.layers[name]
        if isinstance(layer, FilteredLinear):
            record = replace(layer.record(), transposed=known.transposed)
        else:
            record = known.record(layer.stages * layer.u.shape[1], layer.stages)
        records[name] = replace(record, error=error if math.isfinite(error) else None)
    return records


def block_from_file(
    file: PackedFile, structure: Structure, index: int, centers: Tensors, *, relative: bool
) -> Tensors:
    """A block's state from a packed file. A layer in `centers` is centred on that input."""
    block = f"{structure.blocks[index]}."
    plain = plain_tensors(file)
    state = {name.removeprefix(block): t for name, t in plain.items() if name.startswith(block)}
    for name in structure.layers_of(index):
        record, parts = file.manifest.layers[name], file.parts(name)
        if record.filter:
            tensors = {part: torch.tensor(array) for part, array in parts.items()}
            tensors_of_layer = FilteredLinear.from_parts(record, tensors).state_dict()
        else:
            tensors_of_layer = _factors_from_file(
                record, parts, centers.get(name), relative=relative
            )
        state |= {
            f"{name.removeprefix(block)}.{part}": tensor
            for part, tensor in tensors_of_layer.items()
        }
        state[ERROR + name] = torch.tensor(math.nan if record.error is None else record.error)
    return state


def plain_tensors(file: PackedFile) -> Tensors:
    return {name: _as_fp32(array) for name, array in file.plain_tensors().items()}


def _factors_from_file(
    record: Layer, parts: dict[str, Array], center: Tensor | None, *, relative: bool
) -> Tensors:
    stages = [_factors(record, stage) for stage in stages_of(record, parts)]
    bias = _as_fp32(parts["bias"]) if record.bias else None
    if bias is not None and center is not None:
        bias += sum(stage.dense() @ center for stage in stages)
    state = FactorizedLinear.from_stages(stages, bias, center, relative=relative).state_dict()
    for part, scale in ("u", stages[-1].s1), ("v", stages[-1].s2):
        state[part] *= _LOADED_MAGNITUDE * (1 if relative else scale.abs().reshape(-1, 1))
    return with_latents_as(state, torch.bfloat16)


def _as_fp32(array: Array) -> Tensor:
    return torch.tensor(to_float32(array))


def _signs(packed: Array, rows: int, columns: int) -> Tensor:
    return torch.from_numpy(unpack_bits(packed, rows, columns)).float() * 2 - 1


def _factors(layer: Layer, stage: dict[str, Array]) -> Factors:
    u = _signs(stage["u"], layer.rows, layer.stage_rank)
    v = _signs(stage["vt"], layer.stage_rank, layer.columns).mT
    return Factors(u, v, _as_fp32(stage["s1"]), _as_fp32(stage["s2"]))


def _sixteen_bits(tensor: Tensor) -> Array:
    """BF16 where that is exact or FP16 would overflow; FP16 otherwise."""
    tensor = tensor.cpu()
    parts = tensor.split(_ROWS_AT_ONCE)
    exact = all(torch.equal(part.bfloat16().float(), part.float()) for part in parts)
    if exact or not all(part.half().isfinite().all() for part in parts):
        return tensor.bfloat16().view(torch.uint16).numpy()
    return tensor.half().numpy()
