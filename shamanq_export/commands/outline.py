"""What `quantize` and `tune` settle before any work, and what they report."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer, bits_per_weight

from ..data.calibration import Calibration
from ..data.sources import SELF
from ..models.structure import Structure
from ..models.teacher import Config
from ..plan import deployment
from ..plan.dimensions import dimensions_of
from ..plan.file_size import file_size, result_size
from ..plan.machine import (
    Machine,
    Precision,
    described_machine,
    pick_device,
    this_machine,
    unusable_gpu,
)
from ..plan.planner import Plan, make_plan
from ..processes import launched_processes, local_processes, own_device
from ..progress import Progress
from ..recipe.settings import Recipe
from ..sizes import parse_size

PathLike = str | os.PathLike[str]

WITH_LESS_MEMORY = "Run the same command with a lower --max-memory, and it goes on."

_SAMPLED = {"self": 1, "mix": 1 / 3, "wikitext": 0}  # about this share of a default text


@dataclass(frozen=True, slots=True, kw_only=True)
class QuantizeResult:
    bpw: float
    ranks: dict[str, int]
    ranks_final: bool  # false in a dry run of a recipe that measures its ranks
    device: str
    device_description: str
    precision: str
    placement: str
    teacher_placement: str  # "beside" the student, or "recorded" ahead of it
    trains_signs: bool
    native_engine: bool
    estimated_file_bytes: int  # of a plain `pack`
    estimated_memory_bytes: int  # on the device, in each process
    estimated_host_memory_bytes: int  # of all processes together
    estimated_run_memory_bytes: int  # of shamanq-run
    estimated_disk_bytes: int
    estimated_seconds: float
    calibration_tokens: int | None  # read from files and data sets
    calibration_sha256: str | None
    recipe: dict[str, Any]
    held_out_kl: float | None = None  # None in a dry run, and for a run of version 1
    trained_tokens: int | None = None  # in a dry run, those that are planned


def listed(sources: PathLike | Sequence[PathLike]) -> list[str]:
    several = [sources] if isinstance(sources, str | os.PathLike) else sources
    return [os.fspath(source) for source in several]


def machine_for(
    device: str | None,
    precision: Precision,
    max_memory: str | int | None,
    plan_for: str | None,
    dry_run: bool,
    progress: Progress,
) -> Machine:
    cap = None if max_memory is None else parse_size(max_memory)
    if plan_for is not None:
        if not dry_run:
            raise ShamanQError("--plan-for only plans. Add --dry-run, or leave it out.")
        return described_machine(plan_for, precision, cap)
    if device in (None, "auto") and (warning := unusable_gpu()):
        progress.warn(warning)
    chosen = own_device(pick_device(device))
    return this_machine(chosen, precision, cap, launched_processes(), local_processes())


def checked_plan(
    config: Config,
    structure: Structure,
    layers: Mapping[str, Layer],
    recipe: Recipe,
    sources: Sequence[str],
    machine: Machine,
    progress: Progress,
    *,
    fits: bool,
    only_warns: bool,
) -> Plan:
    """A dry run on a machine that is too small `only_warns`: the run may be meant for another."""
    sampled = sources.count(SELF) / len(sources) if sources else _SAMPLED[recipe.default_text]
    model = dimensions_of(config, structure, list(layers.values()))
    plan = make_plan(model, recipe, machine, float(sampled), fits=fits)
    wants_signs = recipe.distill_sign_rate and recipe.training_windows and model.signs
    if shortfall := plan.shortfall(recipe):
        if not only_warns:
            raise ShamanQError(shortfall)
        progress.warn(shortfall)
    elif wants_signs and not plan.training.trains_signs:
        progress.warn(
            "The signs' optimizer does not fit in memory, so only the scales will be distilled "
            "(distill_sign_rate=0). More memory gives a better model."
        )
    return replace(plan, disk=plan.disk + result_size(structure, layers))


def outline(
    config: Config,
    structure: Structure,
    layers: dict[str, Layer],
    recipe: Recipe,
    calibration: Calibration | None,
    plan: Plan,
) -> QuantizeResult:
    machine, training = plan.machine, plan.training
    file_bytes = min(file_size(structure, layers, recipe), recipe.size or sys.maxsize)
    model = dimensions_of(config, structure, list(layers.values()))
    gave_up_signs = recipe.training_windows and not training.trains_signs
    recorded = training.teacher_rests or not (recipe.tokens or recipe.varied_windows)
    return QuantizeResult(
        bpw=bits_per_weight(layers.values()),
        ranks={name: layer.rank for name, layer in layers.items()},
        ranks_final=True,
        device=machine.device,
        device_description=machine.description,
        precision="fp32" if machine.dtype == torch.float32 else "bf16",
        placement=plan.placement,
        teacher_placement="recorded" if recorded else "beside",
        trains_signs=training.trains_signs,
        native_engine=deployment.runs_natively(config),
        estimated_file_bytes=file_bytes,
        estimated_memory_bytes=plan.need.device,
        estimated_host_memory_bytes=plan.need.host * machine.processes,
        estimated_run_memory_bytes=deployment.running_bytes(config, model, file_bytes),
        estimated_disk_bytes=plan.disk,
        estimated_seconds=round(sum(plan.seconds.values()), 1),
        calibration_tokens=calibration.tokens if calibration and calibration.corpora else None,
        calibration_sha256=calibration.sha256 if calibration else None,
        recipe=asdict(replace(recipe, distill_sign_rate=0.0) if gave_up_signs else recipe),
        trained_tokens=recipe.training_windows * recipe.seq_len,
    )
