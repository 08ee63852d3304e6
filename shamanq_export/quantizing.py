"""`quantize`: check the request, claim the run folder, and run the pipeline."""

import hashlib
import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer, Source, bits_per_weight
from shamanq_formats.reader import read

from . import planning
from .data.calibration import Calibration, read_calibration, warn_if_thin
from .data.windows import window_length
from .model_card import licence_of
from .models import teacher
from .models.replay import capture_blocks, find_head
from .models.structure import Structure, find_structure
from .pipeline import run_pipeline
from .planning import Needs
from .progress import Progress
from .recipe import Recipe, recipe_for
from .run_folder import RunFolder
from .sizes import format_size, parse_size
from .stages.allocation import planned_ranks
from .stages.job import Job
from .stages.result import save_result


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
    dry_run: bool


def run_request(request: Request, progress: Progress) -> QuantizeResult:
    config = teacher.load_config(request.model)
    length = window_length(request.recipe.seq_len, config, request.recipe.usual_seq_len)
    recipe = replace(request.recipe, seq_len=length)
    structure = find_structure(teacher.load_skeleton(config))
    ranks = planned_ranks(structure, recipe)
    layers = {name: layer.record(ranks[name]) for name, layer in structure.layers.items()}
    device = teacher.pick_device(request.device)
    cap = request.max_memory or planning.memory_of(device)
    needs = planning.estimate_needs(structure, layers, recipe, cap)

    calibration = None
    if request.sources or not request.dry_run:
        tokenizer = teacher.load_tokenizer(request.model)
        calibration = read_calibration(
            request.sources, recipe, tokenizer, config.vocab_size, request.encoding, progress
        )
    if calibration is None or request.dry_run:
        if needs.memory > cap:
            progress.warn(_too_large(needs, cap))
    else:
        _check_room(request.output, needs, cap)
        layers = _run(request, calibration, tokenizer, structure, device, needs, progress)
    return QuantizeResult(
        bpw=bits_per_weight(layers.values()),
        ranks={name: layer.rank for name, layer in layers.items()},
        ranks_final=not request.dry_run or recipe.ranks in ("uniform", "table"),
        estimated_file_bytes=planning.file_size(structure, layers, planning.DEFAULT_TABLE_BITS),
        estimated_memory_bytes=needs.memory,
        estimated_disk_bytes=needs.disk,
        calibration_tokens=calibration.tokens if calibration and calibration.corpora else None,
        calibration_sha256=calibration.sha256 if calibration else None,
        recipe=asdict(recipe),
    )


def _run(
    request: Request,
    calibration: Calibration,
    tokenizer: teacher.Tokenizer,
    structure: Structure,
    device: torch.device,
    needs: Needs,
    progress: Progress,
) -> dict[str, Layer]:
    assert request.output is not None
    recipe, folder = calibration.recipe, RunFolder(request.output)
    model = teacher.load_model(request.model, device)
    blocks = capture_blocks(
        model, structure, torch.arange(recipe.seq_len) % model.config.vocab_size
    )
    head = find_head(model)
    source = Source(
        teacher.public_name(request.model), teacher.revision_of(request.model), structure.parameters
    )
    identity = {
        "model_sha256": _fingerprint(teacher.portable(model.config), model.state_dict()),
        "calibration_sha256": calibration.sha256,
        "calibration_from_teacher": calibration.from_teacher,
        **asdict(recipe),
    }
    with folder.claimed(identity):
        if folder.result.exists():
            progress.note(f"{folder.path} is finished already.")
            return read(folder.result).manifest.layers
        if folder.has("windows"):
            progress.note(f"Going on with the run in {folder.path}.")
        windows = folder.cached(
            "windows", lambda: {"ids": calibration.windows(model, tokenizer, progress)}
        )["ids"]
        warn_if_thin(windows, max(shape.columns for shape in structure.shapes.values()), progress)
        job = Job(
            recipe,
            model,
            structure,
            blocks,
            head,
            windows,
            folder,
            progress,
            needs.statistics_budget,
        )
        with torch.enable_grad():
            layers = run_pipeline(job)
        folder.save_licence(licence_of(request.model))
        save_result(job, layers, source, teacher.tokenizer_assets(tokenizer))
        folder.discard_work()
    return layers


def _check_room(output: Path | None, needs: Needs, cap: int) -> None:
    if output is None:
        raise ShamanQError("Name the run folder to write, or ask for a dry run.")
    if needs.memory > cap:
        raise ShamanQError(_too_large(needs, cap))
    existing = next(path for path in (output.resolve(), *output.resolve().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if not (output / "run.json").exists() and free < needs.disk:
        raise ShamanQError(
            f"The run needs about {format_size(needs.disk)} of disk, and {existing} has "
            f"{format_size(free)} free. Choose another -o."
        )


def _too_large(needs: Needs, cap: int) -> str:
    return (
        f"The run needs about {format_size(needs.memory)} of memory, and may use {format_size(cap)}. "
        "Lower --seq-len, distil the scales alone with --set distill_sign_rate=0, "
        "or give it more with --max-memory."
    )


def _fingerprint(config: Mapping[str, Any], weights: Mapping[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(
        repr(sorted((k, v) for k, v in config.items() if k != "transformers_version")).encode()
    )
    for tensor in weights.values():
        digest.update(tensor.cpu().contiguous().numpy().data)
    return digest.hexdigest()
