"""Encode the embedding and head anew, beside the layers of a finished student."""

from collections.abc import Mapping

import torch

from shamanq_formats.reader import PackedFile

from ..fitting.encoders import encoder_for
from ..fitting.tables import encode_tables, prepare_tables, rates_at
from ..plan.file_size import DEFAULT_TABLE_BITS, table_bits_within
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.folder import TABLE_STATISTICS, RunFolder
from ..runs.tables import Packed, head_of


def table_bits_of(recipe: Recipe, file: PackedFile) -> float:
    """Return the bits of the embedding and head that a recipe asks for beside a file's layers."""
    return recipe.table_bits or (
        table_bits_within(file, recipe.size) if recipe.size else DEFAULT_TABLE_BITS
    )


def tables_at(
    bits: float,
    weights: Mapping[str, torch.Tensor],
    file: PackedFile,
    folder: RunFolder,
    device: torch.device,
    progress: Progress,
) -> Packed:
    """Encode the embedding and head of `file`'s model, with the run's statistics."""
    encoder, head = encoder_for(device, progress), head_of(file.manifest.tables, file.manifest.tied)
    prepared = prepare_tables(
        weights, head, folder.load(TABLE_STATISTICS), file.assets, encoder.device
    )
    return encode_tables(prepared, rates_at(prepared, bits), encoder.encode, progress)
