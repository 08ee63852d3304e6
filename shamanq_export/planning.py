"""What a run will make and need, from the model's shapes alone."""

import math
from dataclasses import dataclass, replace

import psutil
import torch

from shamanq_formats.dtypes import DTYPES
from shamanq_formats.manifest import Layer, Table

from .models.structure import Structure
from .recipe import Recipe
from .stages.statistics import statistics_bytes

DEFAULT_TABLE_BITS = 4

_FREQUENT_SHARE = 20  # one row in this many is kept at 8 bits
_TOKENIZER_BYTES_PER_ROW = 14  # compressed
_INTERPRETER = 700 << 20  # Python, torch and transformers
_LOGIT_CHUNKS = 320 << 20


@dataclass(frozen=True, slots=True)
class Needs:
    memory: int  # at the peak
    disk: int
    statistics_budget: int


def table_at(table: Table, bits: int) -> Table:
    frequent = table.rows // _FREQUENT_SHARE if bits < 8 else 0
    return replace(table, bits=bits, frequent_rows=frequent)


def file_size(structure: Structure, layers: dict[str, Layer], table_bits: int) -> int:
    tables = [table_at(table, table_bits) for table in structure.tables.values()]
    specs = [spec for record in (*layers.values(), *tables) for spec in record.tensors().values()]
    packed = sum(DTYPES[dtypes[0]].itemsize * math.prod(shape) for dtypes, shape in specs)
    replaced = sum(record.rows * record.columns for record in (*layers.values(), *tables))
    return (
        packed + 2 * (structure.parameters - replaced) + _TOKENIZER_BYTES_PER_ROW * tables[0].rows
    )


def estimate_needs(
    structure: Structure, layers: dict[str, Layer], recipe: Recipe, cap: int
) -> Needs:
    """The largest of the three heavy stages. Curvature takes what is left under `cap`."""
    hidden, blocks = next(iter(structure.tables.values())).columns, len(structure.blocks)
    widths = sum(layer.rows + layer.columns for layer in layers.values())
    ranks = sum(layer.rank for layer in layers.values())
    dense = 4 * sum(layer.rows * layer.columns for layer in layers.values())
    latents = 4 * sum(layer.rank * (layer.rows + layer.columns) for layer in layers.values())
    base = _INTERPRETER + 4 * structure.parameters
    window = 4 * recipe.seq_len
    statistics = [statistics_bytes(shape, recipe) for shape in structure.shapes.values()]

    backward = base + window * widths + _LOGIT_CHUNKS
    budget = max(max(statistics), min(sum(statistics), cap - backward - max(statistics)))
    curvature = backward + budget + max(statistics)

    student = base + max(0, latents - dense)
    streams = 2 * min(recipe.block_samples or recipe.samples, recipe.samples) * window * hidden
    reconstruction = (
        student + streams + 3 * max(statistics) + (6 * latents + 2 * window * widths) // blocks
    )

    copies = 5 if recipe.distill_sign_rate else 2  # latents and signs; gradients and two moments
    distillation = base - dense + copies * latents + window * (2 * widths + ranks) + _LOGIT_CHUNKS

    peak = max(curvature, reconstruction, distillation if recipe.distill_epochs else 0)
    kept_statistics = sum(statistics) // 2 * (1 + recipe.refreshes // 2)
    checkpoints = latents * (4 if recipe.distill_sign_rate else 1)
    disk = kept_statistics + checkpoints + recipe.samples * window * hidden
    return Needs(peak, disk + file_size(structure, layers, 16), budget)


def memory_of(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    return int(psutil.virtual_memory().total)
