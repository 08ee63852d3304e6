"""The quantized embedding and head that a student is trained with, in its run folder."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from shamanq_formats.dense import dense_table
from shamanq_formats.dtypes import Array
from shamanq_formats.manifest import Table

from ..method.tables import table_of
from ..models.structure import Structure
from ..recipe.settings import Recipe
from .folder import TABLES, RunFolder

Packed = dict[str, tuple[Table, dict[str, Array]]]


def save_tables(packed: Packed, folder: RunFolder) -> None:
    arrays = {f"{name}.{k}": v for name, (_, parts) in packed.items() for k, v in parts.items()}
    folder.save(TABLES, {name: torch.tensor(array) for name, array in arrays.items()})


def stored_tables(tables: Mapping[str, Table], folder: RunFolder) -> Packed:
    saved, packed = folder.load(TABLES), {}
    for name, table in tables.items():
        own = (key for key in saved if key.rpartition(".")[0] == name)
        parts: dict[str, Array] = {key.rpartition(".")[2]: saved[key].numpy() for key in own}
        packed[name] = record_of(table, parts), parts
    return packed


def record_of(table: Table, parts: dict[str, Array]) -> Table:
    """A student that was trained with tiers keeps them."""
    if "row_bits" not in parts:
        return table_of(parts)
    tiers = tuple(np.bincount(parts["row_bits"])[1:].tolist())
    return Table(table.rows, table.columns, int(np.ceil(parts["row_bits"].mean())), tiers=tiers)


def student_tables(structure: Structure, recipe: Recipe, folder: RunFolder) -> dict[str, Tensor]:
    """Return dense weights, for the modules where they differ from the teacher's."""
    if not recipe.has_tables:
        return {}
    stored = stored_tables(structure.tables, folder)
    weights = {name: torch.from_numpy(dense_table(*packed)) for name, packed in stored.items()}
    return weights | {name: weights[shared] for name, shared in structure.tied.items()}


def head_of(tables: Mapping[str, Table], tied: Mapping[str, str]) -> str:
    return [*tables, *tied.values()][-1]
