"""Convert between a student's stored states and the tensors of a .sqpk file."""

import math
from collections.abc import Mapping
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

from ..factors.admm import Factors
from ..factors.factorized import FactorizedLinear
from ..model.deferred import loaded
from ..model.origin import Model
from ..model.structure import Structure
from ..model.student import ERROR_PREFIX, errors_in, split_block_state, with_bf16_latents
from ..trellis.filtered import FilteredLinear
from .folder import StoredStudent
from .tensor_files import Tensors

_ROWS_AT_ONCE = 4096
# The size of a latent that is made from a bare sign. A fit's latents have a mean magnitude of one,
# but most of them never come near a flip. We do not know which, so all must be within reach.
_LOADED_MAGNITUDE = 0.1


def packed_student(
    student: StoredStudent, teacher: Model, structure: Structure, *, relative: bool
) -> tuple[dict[str, Layer], dict[str, Array]]:
    """Return a file's layers and tensors, with the teacher's embedding and head in 16 bits.

    Only one block's latents are in memory at a time.
    """
    plain = student.folder.load(student.non_block_file)
    records: dict[str, Layer] = {}
    tensors: dict[str, Array] = {}
    for index, block in enumerate(structure.blocks):
        state = student.load_block(index)
        layers, others = split_block_state(block, state, relative=relative)
        plain |= {f"{block}.{name}": tensor.clone() for name, tensor in others.items()}
        records |= layers_in_block(structure, block, state)
        for name, layer in layers.items():
            parts = {part: tensor.numpy() for part, tensor in layer.deployed().items()}
            if "signs" in parts:  # those of the state are mapped from its file, and take no memory
                parts["signs"] = state[f"{name}.signs"].numpy()
            tensors |= named_tensors(f"{block}.{name}", records[f"{block}.{name}"], parts)
    for name, tensor in plain.items():
        tensors[name] = _to_sixteen_bits(tensor) if tensor.ndim == 2 else tensor.float().numpy()
    for name, array in tensors.items():
        if array.dtype != np.uint8 and not np.isfinite(to_float32(array)).all():
            raise ShamanQError(f"Tuning drove {name} out of range. Run again with lower rates.")
    for name in structure.embeddings:
        tensors[f"{name}.weight"] = _to_sixteen_bits(loaded(teacher.get_submodule(name).weight))
    return {name: records[name] for name in structure.layers}, dict(sorted(tensors.items()))


def layers_in_block(structure: Structure, block: str, state: Tensors) -> dict[str, Layer]:
    """Return the records of the layers in a block's state."""
    layers, _ = split_block_state(block, state, relative=True)
    records = {}
    for name, error in errors_in(state).items():
        layer = layers[name.removeprefix(f"{block}.")]
        info = structure.layers[name]
        if isinstance(layer, FilteredLinear):
            record = replace(layer.record(), transposed=info.transposed)
        else:
            record = info.as_factors(layer.stages * layer.u.shape[1], layer.stages)
        records[name] = replace(record, error=error if math.isfinite(error) else None)
    return records


def block_from_file(
    file: PackedFile, structure: Structure, index: int, centers: Tensors, *, relative: bool
) -> Tensors:
    """Return a block's state from a packed file. A layer in `centers` is centred on that input."""
    prefix = f"{structure.blocks[index]}."
    state = {
        name.removeprefix(prefix): tensor
        for name, tensor in plain_tensors_of(file).items()
        if name.startswith(prefix)
    }
    for name in structure.layers_of(index):
        record = file.manifest.layers[name]
        parts = file.parts(name)
        if record.filter:
            tensors = {part: torch.tensor(array) for part, array in parts.items()}
            layer_state = FilteredLinear.from_parts(record, tensors).state_dict()
        else:
            layer_state = _factors_from_file(record, parts, centers.get(name), relative=relative)
        for part, tensor in layer_state.items():
            state[f"{name.removeprefix(prefix)}.{part}"] = tensor
        state[ERROR_PREFIX + name] = torch.tensor(
            math.nan if record.error is None else record.error
        )
    return state


def plain_tensors_of(file: PackedFile) -> Tensors:
    """Return a file's unquantized tensors, in FP32."""
    return {name: _to_fp32(array) for name, array in file.plain_tensors().items()}


def _factors_from_file(
    record: Layer, parts: dict[str, Array], center: Tensor | None, *, relative: bool
) -> Tensors:
    stages = [_unpacked_stage(record, stage) for stage in stages_of(record, parts)]
    bias = _to_fp32(parts["bias"]) if record.bias else None
    if bias is not None and center is not None:
        bias += sum(stage.dense() @ center for stage in stages)
    state = FactorizedLinear.from_stages(stages, bias, center, relative=relative).state_dict()
    for part, scale in ("u", stages[-1].s1), ("v", stages[-1].s2):
        usual_size = 1 if relative else scale.abs().reshape(-1, 1)
        state[part] *= _LOADED_MAGNITUDE * usual_size
    return with_bf16_latents(state)


def _unpacked_stage(layer: Layer, stage: Mapping[str, Array]) -> Factors:
    return Factors(
        u=_unpacked_signs(stage["u"], layer.rows, layer.stage_rank),
        v=_unpacked_signs(stage["vt"], layer.stage_rank, layer.columns).mT,
        s1=_to_fp32(stage["s1"]),
        s2=_to_fp32(stage["s2"]),
    )


def _unpacked_signs(packed: Array, rows: int, columns: int) -> Tensor:
    return torch.from_numpy(unpack_bits(packed, rows, columns)).float() * 2 - 1


def _to_fp32(array: Array) -> Tensor:
    return torch.tensor(to_float32(array))


def _to_sixteen_bits(tensor: Tensor) -> Array:
    """Return BF16 where that is exact or where FP16 would overflow, and FP16 otherwise."""
    tensor = tensor.cpu()
    parts = tensor.split(_ROWS_AT_ONCE)
    is_exact = all(torch.equal(part.bfloat16().float(), part.float()) for part in parts)
    if is_exact or not all(part.half().isfinite().all() for part in parts):
        return tensor.bfloat16().view(torch.uint16).numpy()
    return tensor.half().numpy()
