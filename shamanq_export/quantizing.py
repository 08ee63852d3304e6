"""`quantize`: check the request, plan the run, and carry it out."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import bits_per_weight

from . import planning
from .data.calibration import read_calibration
from .data.windows import window_length
from .models import teacher
from .models.structure import find_structure
from .planning import Plan, Room
from .progress import Progress
from .recipe import Recipe, recipe_for
from .run_folder import RunFolder
from .running import Run
from .sizes import format_size, parse_size
from .stages.allocation import planned_ranks
from .team import joined, local_ranks, own_device


@dataclass(frozen=True, slots=True, kw_only=True)
class QuantizeResult:
    bpw: float
    ranks: dict[str, int]
    ranks_final: bool  # false in a dry run of a recipe that measures its ranks
    estimated_file_bytes: int  # with the default tables
    estimated_memory_bytes: int
    estimated_disk_bytes: int
    calibration_tokens: int | None  # read from files and data sets
    calibration_sha256: str | None
    recipe: dict[str, Any]


def quantize(
    model: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    preset: str = "default",
    calibration: str | os.PathLike[str] | Sequence[str | os.PathLike[str]] = (),
    encoding: str | None = None,
    device: str | None = None,
    max_memory: str | int | None = None,
    reuse_statistics: str | os.PathLike[str] | None = None,
    trust_remote_code: bool = False,
    dry_run: bool = False,
    **settings: Any,
) -> QuantizeResult:
    """Quantize `model` into the run folder `output`, or go on with the run that is there.

    `settings` change fields of the preset's recipe, such as bits=0.8 or samples=64.
    """
    sources = [calibration] if isinstance(calibration, str | os.PathLike) else calibration
    request = Request(
        model=os.fspath(model),
        output=None if output is None else Path(output),
        recipe=recipe_for(preset, settings),
        sources=[os.fspath(source) for source in sources],
        encoding=encoding,
        device=device,
        max_memory=None if max_memory is None else parse_size(max_memory),
        reuse_statistics=None if reuse_statistics is None else Path(reuse_statistics),
        trust_remote_code=trust_remote_code,
        dry_run=dry_run,
    )
    return run_request(request, Progress())


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    model: str
    output: Path | None
    recipe: Recipe
    sources: Sequence[str]
    encoding: str | None
    device: str | None
    max_memory: int | None
    reuse_statistics: Path | None
    trust_remote_code: bool
    dry_run: bool


def run_request(request: Request, progress: Progress) -> QuantizeResult:
    origin = teacher.Origin(request.model, request.trust_remote_code)
    config = teacher.load_config(origin)
    length = window_length(request.recipe.seq_len, config, request.recipe.usual_seq_len)
    recipe = replace(request.recipe, seq_len=length)
    stored_bytes = teacher.stored_bytes(config)
    structure = find_structure(teacher.load_skeleton(config, origin.trusted))
    ranks = planned_ranks(structure, recipe)
    layers = {name: layer.record(ranks[name]) for name, layer in structure.layers.items()}
    device = own_device(teacher.pick_device(request.device))
    room = planning.room_on(device, request.max_memory, local_ranks())
    plan = planning.make_plan(structure, layers, recipe, stored_bytes, room)
    if not teacher.is_built_in(config):
        progress.warn(
            "A packed file holds no code, so `shamanq-run` cannot run this model. "
            "`load_transformers` can, once your program has registered the model's classes."
        )
    if not planning.fits(plan, room):
        if not request.dry_run:
            raise ShamanQError(_too_large(plan, room))
        progress.warn(_too_large(plan, room))
    elif plan.recipe != recipe:
        progress.warn(
            "The signs' optimizer does not fit in memory, so only the scales will be distilled "
            "(distill_sign_rate=0). More memory gives a better model."
        )

    calibration = None
    if request.sources or not request.dry_run:
        tokenizer = teacher.load_tokenizer(origin)
        calibration = read_calibration(
            request.sources, recipe, tokenizer, config.vocab_size, request.encoding, progress
        )
    if calibration and not request.dry_run:
        folder = _folder_with_room(request.output, plan)
        with joined(device) as team:
            # The rank with the least memory sets the groups of layers for all.
            budget = min(team.gather(plan.statistics_budget))
            layers = Run(
                origin=origin,
                tokenizer=tokenizer,
                structure=structure,
                calibration=calibration,
                plan=replace(plan, statistics_budget=budget),
                device=device,
                folder=folder,
                earlier=request.reuse_statistics,
                team=team,
                progress=progress,
            ).finish()
    return QuantizeResult(
        bpw=bits_per_weight(layers.values()),
        ranks={name: layer.rank for name, layer in layers.items()},
        ranks_final=not request.dry_run or recipe.ranks in ("uniform", "table"),
        estimated_file_bytes=planning.file_size(structure, layers, planning.DEFAULT_TABLE_BITS),
        estimated_memory_bytes=plan.memory,
        estimated_disk_bytes=plan.disk,
        calibration_tokens=calibration.tokens if calibration and calibration.corpora else None,
        calibration_sha256=calibration.sha256 if calibration else None,
        recipe=asdict(plan.recipe),
    )


def _folder_with_room(output: Path | None, plan: Plan) -> RunFolder:
    if output is None:
        raise ShamanQError("Name the run folder to write, or ask for a dry run.")
    folder = RunFolder(output)
    existing = next(path for path in (output.resolve(), *output.resolve().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if not folder.is_begun() and free < plan.disk:
        raise ShamanQError(
            f"The run needs about {format_size(plan.disk)} of disk, and {existing} has "
            f"{format_size(free)} free. Choose another -o."
        )
    return folder


def _too_large(plan: Plan, room: Room) -> str:
    if room.host is not None and plan.host_memory > room.host:
        return (
            f"Each rank needs about {format_size(plan.host_memory)} of host memory, and has "
            f"{format_size(room.host)}. Use fewer ranks a machine, or a larger machine."
        )
    return (
        f"The run needs about {format_size(plan.memory)} of memory, and may use "
        f"{format_size(room.device)}. Lower --seq-len, or give it more with --max-memory."
    )
