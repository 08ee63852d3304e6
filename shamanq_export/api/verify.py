"""`verify`: score a packed file against its teacher."""

import os
from collections.abc import Sequence
from pathlib import Path

from shamanq_runtime.engines.protocol import Backend

from ..evaluate.results import VerifyOptions, VerifyResult
from ..evaluate.verification import run_verification
from ..progress import Progress
from ..run.context import PathLike, as_list


def verify(
    file: PathLike,
    *,
    teacher: PathLike | None = None,
    text: PathLike | None = None,
    seq_len: int | None = None,
    windows: int | None = None,
    encoding: str | None = None,
    join_rows: bool = False,
    backend: Backend = "auto",
    device: str | None = None,
    tasks: Sequence[str] = (),
    task_folder: PathLike | None = None,
    limit: int | None = None,
    report: PathLike | None = None,
    trust_remote_code: bool = False,
    chat: bool = False,
    prompts: PathLike | None = None,
    against: PathLike | Sequence[PathLike] = (),
) -> VerifyResult:
    """Score `file` against its teacher on `text`, or else on text that the teacher writes.

    With `chat`, both models also answer built-in questions, or those in the file `prompts`.
    The GGUF files in `against` are scored on the same tokens.
    """
    options = VerifyOptions(
        file=Path(file),
        teacher=None if teacher is None else os.fspath(teacher),
        text=None if text is None else os.fspath(text),
        seq_len=seq_len,
        windows=windows,
        encoding=encoding,
        join_rows=join_rows,
        backend=backend,
        device=device,
        tasks=tasks.split(",") if isinstance(tasks, str) else tasks,
        task_folder=None if task_folder is None else Path(task_folder),
        limit=limit,
        report=None if report is None else Path(report),
        trust_remote_code=trust_remote_code,
        chat=chat,
        prompts=None if prompts is None else Path(prompts),
        against=[Path(path) for path in as_list(against)],
    )
    return run_verification(options, Progress())
