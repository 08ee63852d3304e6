"""What `quantize` and `tune` report."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from shamanq_formats.manifest import bits_per_weight
from shamanq_formats.sizes import format_size

from .. import step_names
from ..data.default_sources import synthetic_share_of
from ..evaluate.verdict import TOO_DAMAGED
from ..plan import deployment
from ..plan.dimensions import dimensions_of
from ..plan.file_size import file_size
from ..progress import Progress
from .context import Context
from .folder import RunFolder
from .history import History
from .job import Job
from .planning import plan_on

_NOTICEABLY_WORSE = 1.05  # than the best student; less is noise
_KL_FALL_PER_BIT = 3.5  # a little under the 4 that a squared error falls by
_SAFETY_BITS = 0.05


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
    held_out_kl: float | None = None  # None in a dry run, and if the run recorded none
    trained_tokens: int | None = None  # in a dry run, those that are planned


def outcome(job: Job, context: Context) -> QuantizeResult:
    """Report a finished run, or in a dry run its plan."""
    if context.options.dry_run:
        return _planned(job)
    folder = context.folder
    history = context.group.on_rank_zero(lambda: _reviewed_history(folder, job, context.progress))
    result = _planned(replace(job, layers=folder.read_result().manifest.layers))
    result = replace(
        result,
        ranks_final=True,
        held_out_kl=history.best_kl if history else None,
        trained_tokens=history.sequences * job.recipe.text.seq_len if history else None,
    )
    _warn_if_above_max_kl(result, job.fit.get("max_kl", math.inf), context)
    return result


def _planned(job: Job) -> QuantizeResult:
    config, structure = job.teacher.config, job.teacher.structure
    recipe, plan, calibration = job.recipe, job.plan, job.calibration
    machine = plan.machine
    file_bytes = file_size(structure, job.layers, recipe.budget)
    if recipe.budget.size:
        file_bytes = min(file_bytes, recipe.budget.size)
    model = dimensions_of(config, structure, job.layers)
    settings = recipe.flat()
    if recipe.training_sequences and not plan.training.trains_signs:
        settings["distill_sign_rate"] = 0.0
    has_new_text = recipe.training.tokens is not None or recipe.training.varied_windows
    is_teacher_recorded = plan.training.teacher_offloaded or not has_new_text
    moves_bits = recipe.budget.ranks in ("measured", "kl") and step_names.BITS in plan.seconds
    return QuantizeResult(
        bpw=bits_per_weight(job.layers.values()),
        ranks={name: layer.rank for name, layer in job.layers.items()},
        ranks_final=not moves_bits,
        device=machine.device,
        device_description=machine.description,
        precision="fp32" if machine.dtype == torch.float32 else "bf16",
        placement=plan.placement,
        teacher_placement="recorded" if is_teacher_recorded else "beside",
        trains_signs=plan.training.trains_signs,
        native_engine=deployment.runs_natively(config),
        estimated_file_bytes=file_bytes,
        estimated_memory_bytes=plan.need.device,
        estimated_host_memory_bytes=plan.need.host * machine.processes,
        estimated_run_memory_bytes=deployment.running_bytes(config, model, file_bytes),
        estimated_disk_bytes=plan.disk,
        estimated_seconds=round(plan.total_seconds, 1),
        estimated_seconds_by_step={name: round(time, 1) for name, time in plan.seconds.items()},
        calibration_tokens=calibration.tokens if calibration and calibration.corpora else None,
        calibration_sha256=calibration.sha256 if calibration else None,
        recipe=settings,
        trained_tokens=recipe.training_sequences * recipe.text.seq_len,
    )


def _reviewed_history(folder: RunFolder, job: Job, progress: Progress) -> History | None:
    """Return the run's history, after a warning for each thing in it that went badly."""
    history = folder.load_history()
    if history is None:
        return None
    if not history.is_written(folder.metrics):
        progress.warn(f"{folder.metrics} is missing or damaged, and is made again.")
        history.write(folder.metrics)
    if history.skipped_steps:
        progress.warn(
            f"{history.skipped_steps} steps of the training were skipped, as their loss or "
            "gradient was not finite."
        )
    best = history.best_kl
    last = history.last("held_out_kl")
    never_improved = history.sequences and not history.best_sequences
    if best is not None and (last is None or last > _NOTICEABLY_WORSE * best or never_improved):
        tokens = history.best_sequences * folder.load_record().recipe["seq_len"]
        ended = "that is not finite" if last is None else f"of {last:.3f}"
        when = f"after {tokens:,} tokens" if tokens else "before the training"
        progress.warn(
            f"Training ended at a held-out KL {ended}, so the best student is kept: {best:.3f}, "
            f"from {when}. Lower distill_scale_rate and distill_sign_rate, or give more text."
        )
    if best is None or best >= TOO_DAMAGED:
        more_training = ", or more --tokens with `tune`" if _could_be_tuned(job) else ""
        progress.warn(f"This model is too damaged to use. Give it more --bits{more_training}.")
    return history


def _could_be_tuned(job: Job) -> bool:
    """Say whether this machine has the memory to train the student."""
    plan = plan_on(
        job.plan.machine,
        teacher=job.teacher,
        layers=job.layers,
        recipe=job.recipe.with_values(tokens=job.recipe.text.seq_len),
        synthetic_share=synthetic_share_of(job.sources, job.recipe),
        method=None,
    )
    return plan.fits_in_memory


def _warn_if_above_max_kl(result: QuantizeResult, max_kl: float, context: Context) -> None:
    kl = result.held_out_kl
    if kl is None or kl <= max_kl:
        return
    more_bits = math.log(kl / max_kl, _KL_FALL_PER_BIT) + _SAFETY_BITS
    size = math.ceil(result.recipe["size"] * (1 + more_bits / result.bpw))
    context.progress.warn(
        f"The run misses --max-kl {max_kl:g}: its held-out KL is {kl:.3g}. About "
        f"{format_size(size)} should meet it. Give that as --size, with another -o and "
        f"--reuse-statistics {context.options.output}."
    )
