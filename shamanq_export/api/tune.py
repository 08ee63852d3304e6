"""`tune`: train a finished run or a packed file further, into a new run."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..plan.machine import Precision
from ..progress import Progress
from ..run.context import Options, PathLike, context_for
from ..run.outcome import QuantizeResult, outcome
from ..run.runner import run_or_check
from ..run.tuning import Start, prepare_tuning_job, tuning_steps


def tune(
    student: PathLike,
    output: PathLike | None = None,
    *,
    teacher: PathLike | None = None,
    calibration: PathLike | Sequence[PathLike] = (),
    encoding: str | None = None,
    device: str | None = None,
    precision: Precision = "auto",
    max_memory: str | int | None = None,
    trust_remote_code: bool = False,
    dry_run: bool = False,
    plan_for: str | None = None,
    **settings: Any,
) -> QuantizeResult:
    """Train `student`, a finished run folder or a .sqpk file, into the new run folder `output`.

    `settings` change those of its recipe that shape the training, such as tokens="20M".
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
    settings = {name: value for name, value in settings.items() if value is not None}
    teacher_name = None if teacher is None else os.fspath(teacher)
    return run_tune(Path(student), settings, options, Progress(), teacher_name)


def run_tune(
    student: Path,
    settings: Mapping[str, Any],
    options: Options,
    progress: Progress,
    teacher: str | None,
) -> QuantizeResult:
    with context_for(options, progress) as context:
        start = Start.open(student)
        job = prepare_tuning_job(start, teacher, settings, context)
        run_or_check(job, tuning_steps(start), context)
        return outcome(job, context)
