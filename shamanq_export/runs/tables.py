"""The rounded tables that a student is trained with, in its run folder."""

import torch
from torch import Tensor

from shamanq_formats.dtypes import Array
from shamanq_formats.manifest import Table
from shamanq_formats.reader import PackedFile

from ..method.packed_tables import packed_table, restored_weight, with_tiers
from ..models.structure import Structure
from ..models.teacher import Model
from .folder import TABLE_STATISTICS, TABLES, RunFolder

Packed = dict[str, tuple[Table, dict[str, Array]]]


def round_tables(teacher: Model, structure: Structure, bits: float, folder: RunFolder) -> None:
    if not bits or folder.has(TABLES):
        return
    statistics, packed = folder.load(TABLE_STATISTICS), {}
    for name in structure.tables:
        weight = teacher.get_submodule(name).weight.detach().float().cpu()
        is_head = name == head_of(structure.tables, structure.tied)
        packed[name] = packed_table(weight, bits, statistics, tiered=True, is_head=is_head)
    _save(packed, folder)


def take_tables(file: PackedFile, bits: float, folder: RunFolder) -> None:
    """Those of a packed file, if it was packed with the bits that it was trained with."""
    tables = file.manifest.tables
    fits = all(t.tiers and t.bits - 1 < bits <= t.bits for t in tables.values())
    if fits and not folder.has(TABLES):
        _save({name: (table, file.parts(name)) for name, table in tables.items()}, folder)


def stored_tables(tables: dict[str, Table], bits: float, folder: RunFolder) -> Packed:
    saved, packed = folder.load(TABLES), {}
    for name, table in tables.items():
        own = with_tiers(table, bits, saved[f"{name}.row_bits"].numpy())
        packed[name] = own, {part: saved[f"{name}.{part}"].numpy() for part in own.tensors()}
    return packed


def student_tables(structure: Structure, bits: float, folder: RunFolder) -> dict[str, Tensor]:
    """Dense weights, for the modules where they differ from the teacher's."""
    if not bits:
        return {}
    stored = stored_tables(structure.tables, bits, folder)
    weights = {name: restored_weight(*packed) for name, packed in stored.items()}
    return weights | {name: weights[shared] for name, shared in structure.tied.items()}


def head_of(tables: dict[str, Table], tied: dict[str, str]) -> str:
    return [*tables, *tied.values()][-1]


def _save(packed: Packed, folder: RunFolder) -> None:
    arrays = {f"{name}.{k}": v for name, (_, parts) in packed.items() for k, v in parts.items()}
    folder.save(TABLES, {name: torch.tensor(array) for name, array in arrays.items()})
