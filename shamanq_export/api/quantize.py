"""`quantize`: plan a run, fit a student, and train it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.request import Request
from ..plan.machine import Precision
from ..progress import Progress
from ..run import steps
from ..run.context import Options, PathLike, context_for
from ..run.folder import RunFolder
from ..run.forecasting import prepare_job_for_kl
from ..run.identity import with_checked_source
from ..run.outcome import QuantizeResult, outcome
from ..run.preparing import prepare_job
from ..run.runner import run_or_check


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
    source_run = RunFolder(Path(reuse_statistics)) if reuse_statistics else None
    with context_for(options, progress) as context:
        context = replace(context, source_run=source_run)
        if max_kl is None:
            job = prepare_job(model, request, context)
        else:
            job = prepare_job_for_kl(model, request, max_kl, context)
        to_do = steps.of_quantize(job.recipe)
        job = with_checked_source(job, to_do, context)
        run_or_check(job, to_do, context)
        return outcome(job, context)
