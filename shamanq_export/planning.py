"""What a run will make and need, from the model's shapes alone."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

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
_INTERPRETER = 600 << 20  # Python, torch and transformers
_DEVICE_CONTEXT = 1 << 30  # a GPU's driver and libraries
_CHUNK_COPIES = 5  # of a chunk of logits, while its loss is back-propagated
_CHUNK_LOGITS = 1 << 24
_FILLED = 0.85  # of the cap, by what is free to grow: allocators need some slack
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True, slots=True, kw_only=True)
class Plan:
    recipe: Recipe  # distils the scales alone if the signs do not fit
    offloaded: bool
    memory: int  # the peak on the device; on a CPU, of the whole process
    host_memory: int  # beside a GPU, without the mapped checkpoint
    disk: int
    statistics_budget: int


@dataclass(frozen=True, slots=True)
class Room:
    device: int
    host: int | None  # None where the device is the host


def table_at(table: Table, bits: int) -> Table:
    frequent = table.rows // _FREQUENT_SHARE if bits < 8 else 0
    return replace(table, bits=bits, frequent_rows=frequent)


def file_size(structure: Structure, layers: dict[str, Layer], table_bits: int) -> int:
    tables = [table_at(table, table_bits) for table in structure.tables.values()]
    records: list[Layer | Table] = [*layers.values(), *tables]
    specs = [spec for record in records for spec in record.tensors().values()]
    packed = sum(DTYPES[dtypes[0]].itemsize * math.prod(shape) for dtypes, shape in specs)
    replaced = sum(record.rows * record.columns for record in records)
    return (
        packed + 2 * (structure.parameters - replaced) + _TOKENIZER_BYTES_PER_ROW * tables[0].rows
    )


def memory_of(device: torch.device) -> int:
    if device.type == "cuda":
        return int(torch.cuda.get_device_properties(device).total_memory)
    limits = [Path(path).read_text().strip() for path in _CONTAINER_LIMITS if Path(path).exists()]
    return min([int(psutil.virtual_memory().total), *(int(n) for n in limits if n.isdigit())])


def room_on(device: torch.device, max_memory: int | None, sharers: int) -> Room:
    """`sharers` ranks divide this machine's memory."""
    host = memory_of(torch.device("cpu")) // sharers
    if device.type == "cuda":
        return Room(max_memory or memory_of(device), host)
    return Room(max_memory or host, None)


def fits(plan: Plan, room: Room) -> bool:
    return plan.memory <= room.device and (room.host is None or plan.host_memory <= room.host)


def make_plan(
    structure: Structure, layers: dict[str, Layer], recipe: Recipe, stored_bytes: int, room: Room
) -> Plan:
    """The fastest plan that fits, or else the smallest. `stored_bytes` is of one weight."""
    sizes = _Sizes(structure, layers, stored_bytes, room)
    whole = sizes.plan(recipe, offloaded=False)
    if whole.memory <= _FILLED * room.device:
        return whole
    offloaded = sizes.plan(recipe, offloaded=True)
    if fits(offloaded, room) or not recipe.distils:
        return offloaded
    return sizes.plan(replace(recipe, distill_sign_rate=0.0), offloaded=True)


@dataclass(frozen=True, slots=True)
class _Sizes:
    structure: Structure
    layers: dict[str, Layer]
    stored_bytes: int
    room: Room

    def plan(self, recipe: Recipe, *, offloaded: bool) -> Plan:
        """Each stage needs some bytes for its work, and some for the blocks at rest."""
        structure, layers, on_cpu = self.structure, self.layers.values(), self.room.host is None
        table, blocks = next(iter(structure.tables.values())), len(structure.blocks)
        weights = sum(layer.rows * layer.columns for layer in layers)
        latents = sum(layer.rank * (layer.rows + layer.columns) for layer in layers)
        signs = bool(recipe.distill_sign_rate and recipe.distils)
        statistics = [statistics_bytes(shape, recipe) for shape in structure.shapes.values()]
        window = 4 * recipe.seq_len

        fixed = (_INTERPRETER if on_cpu else _DEVICE_CONTEXT) + 4 * (structure.parameters - weights)
        if on_cpu and (offloaded or self.stored_bytes < 4):
            fixed += self.stored_bytes * (
                structure.parameters if self.stored_bytes < 4 else weights
            )
        teacher = 0 if offloaded else 4 * weights
        student = (4 if signs else 1) * latents

        # What a backward pass keeps of one block: weights or signs, and activations.
        activations = window * sum(2 * (n.rows + n.columns) + n.rank for n in layers) // blocks
        saved = activations + 4 * max(weights, latents) // blocks
        backward = 2 * saved + blocks * window * table.columns if offloaded else blocks * saved
        backward += 4 * _CHUNK_COPIES * min(_CHUNK_LOGITS, recipe.seq_len * table.rows)

        def on_device(resting: int) -> int:
            return resting if on_cpu or not offloaded else 0

        # A refresh measures curvature beside the student's finished blocks.
        beside = fixed + backward + on_device(teacher + student * bool(recipe.refreshes))
        spare = int(_FILLED * self.room.device) - beside - max(statistics)
        budget = max(max(statistics), min(sum(statistics), spare))
        curvature = beside + budget + max(statistics)
        block = max(3 * max(statistics) + 8 * weights // blocks, saved + 20 * latents // blocks)
        reconstruction = fixed + on_device(max(teacher, student)) + block
        # With the signs come their gradients and two moments.
        trained = 4 * student if signs else student
        distillation = fixed + on_device(trained) + backward if recipe.distils else 0

        fitted = sum(statistics_bytes(s, recipe, copies=1) for s in structure.shapes.values())
        recorded = recipe.varied_windows + recipe.first(recipe.distill_samples)
        states = (recorded + 2 * recipe.first(recipe.block_samples)) * window * table.columns
        checkpoints = 4 * latents * (7 if signs else 1)  # a new one is written beside the last
        checkpoints += 8 * max(weights, latents) // blocks  # likewise of the unfinished block
        disk = fitted * (2 + recipe.refreshes) // 2 + states + checkpoints
        return Plan(
            recipe=recipe,
            offloaded=offloaded,
            memory=max(curvature, reconstruction, distillation),
            host_memory=_INTERPRETER + (trained if offloaded else 0),
            disk=disk + file_size(structure, self.layers, 16),
            statistics_budget=budget,
        )
