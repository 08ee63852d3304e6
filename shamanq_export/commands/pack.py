"""`pack`: turn a finished run into one file, with its tables encoded in a few bits."""

import os
from dataclasses import replace
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside
from shamanq_formats.manifest import FORMAT_NAME, named_tensors
from shamanq_formats.reader import read
from shamanq_formats.writer import write
from shamanq_runtime.kernels.reference import tensor_of

from ..pipeline.tables import table_bits_of, tables_at
from ..progress import Progress
from ..recipe.settings import Recipe, check_table_bits
from ..runs.folder import REPEAT, TABLE_STATISTICS, TABLES, RunFolder
from ..runs.tables import head_of, stored_tables
from ..scoring.held_out import held_out_kl
from .inspect import FileSummary, summarize
from .model_card import card_text
from .outputs import check_output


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
    check_output(path, f'"format":"{FORMAT_NAME}"', "-o")
    if model_card and (Path(model_card).exists() or Path(model_card).resolve() == path.resolve()):
        raise ShamanQError(f"{model_card} is taken. Remove it, or choose another --model-card.")
    file = folder.read_result()
    manifest, tensors, recipe = file.manifest, dict(file.tensors), Recipe(**record.recipe)
    weights = {name: tensor_of(tensors[f"{name}.weight"]) for name in manifest.tables}
    is_scored = table_bits == 16 and not recipe.has_tables
    if table_bits != 16:
        is_own = recipe.has_tables and table_bits in (None, recipe.table_bits)
        if is_scored := is_own and folder.has(TABLES):
            packed = stored_tables(manifest.tables, folder)
        else:
            bits = table_bits or table_bits_of(recipe, file)
            packed = tables_at(bits, weights, file, folder, torch.device("cpu"), Progress())
        for name, (table, parts) in packed.items():
            del tensors[f"{name}.weight"]
            tensors |= named_tensors(name, table, parts)
        manifest = replace(manifest, tables={name: table for name, (table, _) in packed.items()})
    if manifest.training and not is_scored:
        head = weights[head_of(manifest.tables, manifest.tied)]
        made = replace(file, manifest=manifest, tensors=tensors)
        kl = held_out_kl(made, head, folder.load(TABLE_STATISTICS))
        manifest = replace(manifest, training=replace(manifest.training, held_out_kl=kl))
    write(path, manifest, tensors, file.assets)
    summary = summarize(read(path))
    if model_card:
        with written_aside(Path(model_card)) as aside:
            aside.write_text(card_text(summary, path.name, record, manifest.training), "utf-8")
    return summary
