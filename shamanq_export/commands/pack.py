"""`pack`: turn a finished run into one file, with its tables rounded to a few bits."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside
from shamanq_formats.dtypes import Array, to_float32
from shamanq_formats.manifest import FREQUENT_BITS, TABLE_BITS, Table
from shamanq_formats.reader import read
from shamanq_formats.signs import pack_planes
from shamanq_formats.writer import write

from ..method import tables
from ..plan.file_size import DEFAULT_TABLE_BITS, table_at
from ..runs.folder import REPEAT, TABLE_STATISTICS, RunFolder
from ..runs.tensor_files import Tensors
from .inspect import FileSummary, summarize
from .model_card import card_text


def pack(
    run: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    table_bits: int | None = None,
    model_card: str | os.PathLike[str] | None = None,
) -> FileSummary:
    """`table_bits` is 16, 8, 4, 3 or 2; 16 keeps the tables as they were."""
    bits = DEFAULT_TABLE_BITS if table_bits is None else table_bits
    if bits not in TABLE_BITS:
        raise ShamanQError(f"table_bits must be one of {TABLE_BITS}, not {bits!r}.")
    folder, path = RunFolder(Path(run)), Path(output)
    record = folder.record()
    if not folder.result.exists():
        raise ShamanQError(
            f"The run in {run} is not finished, or has lost its {folder.result.name}. {REPEAT}"
        )
    if path.is_dir() or folder.owns(path):
        raise ShamanQError(f"{output} is a folder, or a file of the run. Choose another -o.")
    if model_card and (Path(model_card).exists() or Path(model_card).resolve() == path.resolve()):
        raise ShamanQError(f"{model_card} is taken. Remove it, or choose another --model-card.")
    file = folder.read_result()
    manifest, tensors = file.manifest, dict(file.tensors)
    if bits < 16:
        statistics = folder.load(TABLE_STATISTICS)
        rounded = {name: table_at(table, bits) for name, table in manifest.tables.items()}
        head = list(rounded)[-1]  # quantize lists the embedding first
        for name, table in rounded.items():
            weight = torch.from_numpy(to_float32(tensors.pop(f"{name}.weight")))
            parts = round_table(weight, table, statistics, is_head=name == head)
            tensors |= {f"{name}.{part}": array for part, array in parts.items()}
        manifest = replace(manifest, tables=rounded)
    write(path, manifest, tensors, file.assets)
    summary = summarize(read(path))
    if model_card:
        with written_aside(Path(model_card)) as aside:
            aside.write_text(card_text(summary, path.name, record, manifest.training), "utf-8")
    return summary


def round_table(
    weight: torch.Tensor, table: Table, statistics: Tensors, *, is_head: bool
) -> dict[str, Array]:
    mean, column_scale, values = tables.standardize(weight)
    feedback = tables.feedback_for(statistics["moment"], column_scale) if is_head else None
    grid = tables.round_rows(values, table.bits, feedback)
    parts = {
        "mean": mean.numpy(),
        "column_scale": column_scale.numpy(),
        "planes": pack_planes(grid.codes.numpy(), table.bits),
        "row_scale": grid.scale.numpy(),
    }
    if table.frequent_rows:
        ids = statistics["frequencies"].topk(table.frequent_rows).indices.sort().values
        grid = tables.round_rows(values[ids], FREQUENT_BITS, feedback)
        parts["frequent_ids"] = ids.numpy().astype(np.int32)
        parts["frequent_planes"] = pack_planes(grid.codes.numpy(), FREQUENT_BITS)
        parts["frequent_scale"] = grid.scale.numpy()
    return parts
