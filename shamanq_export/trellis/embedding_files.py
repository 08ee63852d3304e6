"""The embedding and head in a run folder: their statistics, and their encoded form."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from shamanq_formats.dense import dense_table
from shamanq_formats.dtypes import Array
from shamanq_formats.filters import PHASES, SEGMENT
from shamanq_formats.manifest import Table

from ..run import legacy
from ..run.folder import EMBEDDING_STATISTICS, EMBEDDINGS, RunFolder
from ..run.tensor_files import Tensors
from ..run.workspace import Workspace
from .codes import filter_of


class EncodedEmbedding(NamedTuple):
    """An embedding or a head as a packed file holds it."""

    record: Table
    parts: dict[str, Array]


def filtered_table(parts: Mapping[str, Array]) -> Table:
    """Return the record that describes the tensors of a filtered embedding."""
    row_rates = parts["row_rates"]
    segment_rates = np.sort(row_rates)[::-SEGMENT].tolist()
    return Table(
        rows=len(row_rates),
        columns=len(parts["mean"]),
        bits=math.ceil(row_rates.mean() / PHASES),
        filter=filter_of(segment_rates, parts["taps"]),
    )


def record_for(table: Table, parts: Mapping[str, Array]) -> Table:
    """Return the record of an embedding with `table`'s shape, from its stored tensors alone."""
    return legacy.tiered_table(table, parts) or filtered_table(parts)


def load_statistics(folder: RunFolder, tables: Mapping[str, Table], head: str) -> Tensors:
    return legacy.with_later_statistics(folder.load(EMBEDDING_STATISTICS), tables, head)


def save_embeddings(embeddings: Mapping[str, EncodedEmbedding], folder: RunFolder) -> None:
    tensors = {
        f"{name}.{part}": torch.tensor(array)
        for name, embedding in embeddings.items()
        for part, array in embedding.parts.items()
    }
    folder.save(EMBEDDINGS, tensors)


def load_embeddings(tables: Mapping[str, Table], folder: RunFolder) -> dict[str, EncodedEmbedding]:
    parts: dict[str, dict[str, Array]] = {name: {} for name in tables}
    for key, tensor in folder.load(EMBEDDINGS).items():
        name, _, part = key.rpartition(".")
        parts[name][part] = tensor.numpy()
    return {
        name: EncodedEmbedding(record_for(table, parts[name]), parts[name])
        for name, table in tables.items()
    }


def student_embeddings(workspace: Workspace) -> dict[str, Tensor]:
    """Return the student's embedding and head as dense weights, if they are not the teacher's."""
    if not workspace.recipe.budget.includes_embeddings:
        return {}
    structure = workspace.structure
    weights = {
        name: torch.from_numpy(dense_table(embedding.record, embedding.parts))
        for name, embedding in load_embeddings(structure.embeddings, workspace.folder).items()
    }
    return weights | {head: weights[embedding] for head, embedding in structure.tied.items()}
