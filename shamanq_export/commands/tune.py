"""`tune`: train a finished run or a packed file further, into a new run."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..pipeline import steps
from ..pipeline.job import Options, PathLike, context_for
from ..pipeline.outcome import QuantizeResult, outcome
from ..pipeline.runner import run
from ..pipeline.tuning import Start, resolve_tuning, tuning_steps
from ..plan.machine import Precision
from ..progress import Progress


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
    given = {name: value for name, value in settings.items() if value is not None}
    name = None if teacher is None else os.fspath(teacher)
    return run_tune(Path(student), given, options, Progress(), name)


def run_tune(
    student: Path,
    settings: Mapping[str, Any],
    options: Options,
    progress: Progress,
    teacher: str | None,
) -> QuantizeResult:
    with context_for(options, progress) as context:
        start = Start.at(student)
        job = resolve_tuning(start, teacher, settings, context)
        if not options.dry_run:
            run(job, tuning_steps(start), steps.RESULT, context)
        return outcome(job, context)
