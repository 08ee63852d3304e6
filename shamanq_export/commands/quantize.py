"""`quantize`: plan a run, fit a student, and train it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..pipeline import steps
from ..pipeline.forecasting import resolve_for_kl
from ..pipeline.job import Options, PathLike, context_for
from ..pipeline.outcome import QuantizeResult, outcome
from ..pipeline.resolving import resolve
from ..pipeline.runner import run
from ..plan.machine import Precision
from ..progress import Progress
from ..recipe.presets import Request
from ..runs.folder import RunFolder


def quantize(
    model: PathLike,
    output: PathLike | None = None,
    *,
    preset: str = "default",
    max_kl: float | None = None,
    calibration: PathLike | Sequence[PathLike] = (),
    encoding: str | None = None,
    device: str | None = None,
    precision: Precision = "auto",
    max_memory: str | int | None = None,
    reuse_statistics: PathLike | None = None,
    trust_remote_code: bool = False,
    dry_run: bool = False,
    plan_for: str | None = None,
    **settings: Any,
) -> QuantizeResult:
    """Quantize `model` into the run folder `output`, or go on with the run that is there.

    `settings` change fields of the preset's recipe, such as size="900MB" or tokens="20M".
    `max_kl` takes the place of a size: it picks the smallest that is forecast to meet it.
    """
    options = Options(
        output=output,
        calibration=calibration,
        encoding=encoding,
        device=device,
        precision=precision,
        max_memory=max_memory,
        trust_remote_code=trust_remote_code,
        dry_run=dry_run,
        plan_for=plan_for,
    )
    request = Request(preset, settings)
    return run_quantize(os.fspath(model), request, options, Progress(), max_kl, reuse_statistics)


def run_quantize(
    model: str,
    request: Request,
    options: Options,
    progress: Progress,
    max_kl: float | None,
    reuse_statistics: PathLike | None,
) -> QuantizeResult:
    donor = RunFolder(Path(reuse_statistics)) if reuse_statistics else None
    with context_for(options, progress) as context:
        if max_kl is None:
            job = resolve(model, request, context)
        else:
            job = resolve_for_kl(model, request, max_kl, context, donor)
        if not options.dry_run:
            job = replace(job, donor=donor)
            steps.check_donor(job, context)
            run(job, steps.QUANTIZE, steps.RESULT, context)
        return outcome(job, context)
