"""What `quantize` and `tune` report."""

import math
import sys
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch

from shamanq_formats.manifest import bits_per_weight
from shamanq_formats.sizes import format_size

from .. import stages
from ..plan import deployment
from ..plan.dimensions import dimensions_of
from ..plan.file_size import file_size
from ..progress import Progress
from ..runs.folder import RunFolder
from ..training.history import TOO_DAMAGED, History
from .job import Context, Job

_WORSE = 1.05  # than the best student; less is noise
_FALL_BY_BIT = 3.5  # of the KL; a little under the 4 that a squared error falls by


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
    estimated_seconds_by_step: dict[str, float]
    calibration_tokens: int | None  # read from files and data sets
    calibration_sha256: str | None
    recipe: dict[str, Any]
    held_out_kl: float | None = None  # None in a dry run, and for a run of version 1
    trained_tokens: int | None = None  # in a dry run, those that are planned


def outcome(job: Job, context: Context) -> QuantizeResult:
    """Report a finished run, or in a dry run its plan."""
    if context.options.dry_run:
        return _planned(job)
    folder = context.options.folder
    kl, tokens = context.group.on_rank_zero(lambda: _concluded(folder, context.progress))
    result = _planned(replace(job, layers=folder.read_result().manifest.layers))
    if kl is not None and kl > (max_kl := job.fit.get("max_kl", math.inf)):
        _warn_of_a_miss(kl, max_kl, result, context)
    return replace(result, ranks_final=True, held_out_kl=kl, trained_tokens=tokens)


def _warn_of_a_miss(kl: float, max_kl: float, result: QuantizeResult, context: Context) -> None:
    more_bits = math.log(kl / max_kl, _FALL_BY_BIT) + 0.05
    size = math.ceil(result.recipe["size"] * (1 + more_bits / result.bpw))
    context.progress.warn(
        f"The run misses --max-kl {max_kl:g}: its held-out KL is {kl:.3g}. About "
        f"{format_size(size)} should meet it. Give that as --size, with another -o and "
        f"--reuse-statistics {context.options.output}."
    )


def _planned(job: Job) -> QuantizeResult:
    config, structure, calibration = job.teacher.config, job.teacher.structure, job.calibration
    layers, recipe, plan = job.layers, job.recipe, job.plan
    machine, training = plan.machine, plan.training
    file_bytes = min(file_size(structure, layers, recipe), recipe.size or sys.maxsize)
    model = dimensions_of(config, structure, list(layers.values()))
    gave_up_signs = recipe.training_windows and not training.trains_signs
    recorded = training.teacher_offloaded or not (recipe.tokens or recipe.varied_windows)
    return QuantizeResult(
        bpw=bits_per_weight(layers.values()),
        ranks={name: layer.rank for name, layer in layers.items()},
        ranks_final=not (recipe.measures_ranks and stages.RANKS in plan.seconds),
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
        estimated_seconds_by_step={name: round(s, 1) for name, s in plan.seconds.items()},
        calibration_tokens=calibration.tokens if calibration and calibration.corpora else None,
        calibration_sha256=calibration.sha256 if calibration else None,
        recipe=asdict(replace(recipe, distill_sign_rate=0.0) if gave_up_signs else recipe),
        trained_tokens=recipe.training_windows * recipe.seq_len,
    )


def _concluded(folder: RunFolder, progress: Progress) -> tuple[float | None, int | None]:
    """Warn of what went badly. Return the held-out KL and the tokens trained."""
    record = folder.record()
    if record.history is None:
        return None, None
    history, length = History(**record.history), record.recipe["seq_len"]
    if not history.is_written(folder.metrics):
        progress.warn(f"{folder.metrics} is missing or damaged, and is made again.")
        history.write(folder.metrics)
    if history.skipped_steps:
        progress.warn(
            f"{history.skipped_steps} steps of the training were skipped, as their loss or "
            "gradient was not finite."
        )
    best, last = history.best_kl, history.last("held_out_kl")
    never_better = history.windows and not history.best_windows
    if best is not None and (last is None or last > _WORSE * best or never_better):
        tokens = history.best_windows * length
        ended = "that is not finite" if last is None else f"of {last:.3f}"
        when = f"after {tokens:,} tokens" if tokens else "before the training"
        progress.warn(
            f"Training ended at a held-out KL {ended}, so the best student is kept: {best:.3f}, "
            f"from {when}. Lower distill_scale_rate and distill_sign_rate, or give more text."
        )
    if best is None or best >= TOO_DAMAGED:
        progress.warn(
            "This model is too damaged to use. Give it more --bits, or more --tokens with `tune`."
        )
    return best, history.windows * length
