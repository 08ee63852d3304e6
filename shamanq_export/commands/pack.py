"""`pack`: turn a finished run into one file, with its tables rounded to a few bits."""

import os
from dataclasses import replace
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside
from shamanq_formats.dtypes import to_float32
from shamanq_formats.reader import PackedFile, read
from shamanq_formats.writer import write

from ..method.packed_tables import FLAT_BITS, packed_table
from ..plan.file_size import DEFAULT_TABLE_BITS
from ..recipe.settings import check_table_bits
from ..runs.folder import REPEAT, TABLE_STATISTICS, RunFolder
from ..runs.tables import Packed, head_of, stored_tables
from .inspect import FileSummary, summarize
from .model_card import card_text


def pack(
    run: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    table_bits: float | None = None,
    model_card: str | os.PathLike[str] | None = None,
) -> FileSummary:
    """`table_bits` is from 2 to 8, or 16, which keeps the tables as they were.

    Without it, the file gets the tables that the student was trained with, or else 4 bits.
    """
    if table_bits not in (None, 16):
        check_table_bits(table_bits)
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
    if table_bits != 16:
        packed = _tables(file, table_bits, record.recipe["table_bits"], folder)
        for name, (_, parts) in packed.items():
            del tensors[f"{name}.weight"]
            tensors |= {f"{name}.{part}": array for part, array in parts.items()}
        manifest = replace(manifest, tables={name: table for name, (table, _) in packed.items()})
    write(path, manifest, tensors, file.assets)
    summary = summarize(read(path))
    if model_card:
        with written_aside(Path(model_card)) as aside:
            aside.write_text(card_text(summary, path.name, record, manifest.training), "utf-8")
    return summary


def _tables(file: PackedFile, bits: float | None, trained: float, folder: RunFolder) -> Packed:
    manifest = file.manifest
    if trained and bits in (None, trained):
        return stored_tables(manifest.tables, trained, folder)
    bits, statistics = bits or DEFAULT_TABLE_BITS, folder.load(TABLE_STATISTICS)
    return {
        name: packed_table(
            torch.from_numpy(to_float32(file.tensors[f"{name}.weight"])),
            bits,
            statistics,
            tiered=bits not in FLAT_BITS,
            is_head=name == head_of(manifest.tables, manifest.tied),
        )
        for name in manifest.tables
    }
