"""Score teacher and student on lm-eval tasks."""

import contextlib
import sys
from typing import Any

import lm_eval
from lm_eval.models.huggingface import HFLM
from lm_eval.tasks import TaskManager

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_runtime import load_transformers

from ..model.origin import Model, Tokenizer
from ..progress import Progress
from .results import TaskScores, VerifyOptions

PAPER_TASKS = ("boolq", "piqa", "hellaswag", "winogrande", "arc_easy", "arc_challenge")


def score_tasks(
    options: VerifyOptions, teacher: Model, tokenizer: Tokenizer, progress: Progress
) -> TaskScores:
    names: list[str] = []
    for name in options.tasks:
        names += PAPER_TASKS if name == "paper" else [name]
    manager = _manager_for(names, str(options.task_folder) if options.task_folder else None)
    sides = {
        "teacher": teacher,
        "student": load_transformers(options.file, backend=options.backend),
    }
    scores: TaskScores = {}
    for side in progress.track(list(sides), "Tasks"):
        model = HFLM(sides[side], tokenizer=tokenizer, backend="causal", batch_size=1)
        for task, results in _evaluate(model, names, manager, options.limit).items():
            for key, value in results.items():
                metric, _, variant = key.partition(",")
                if variant and not metric.endswith("_stderr") and isinstance(value, int | float):
                    error = results.get(f"{metric}_stderr,{variant}")
                    figures = scores.setdefault(task, {}).setdefault(key.removesuffix(",none"), {})
                    figures[side] = float(value)
                    figures[f"{side}_stderr"] = None if error in (None, "N/A") else float(error)
    return scores


def _manager_for(names: list[str], folder: str | None) -> TaskManager:
    """Find the tasks. The user's folder is tried alone first, since lm-eval's own index is slow."""
    for with_defaults in (False, True):
        manager = TaskManager(include_path=folder, include_defaults=with_defaults)
        if not (unknown := sorted(set(names) - set(manager.all_tasks))):
            return manager
    raise ShamanQError(
        f"lm-eval has no task {unknown[0]!r}. Check the name, or give its folder as --task-folder."
    )


def _evaluate(
    model: HFLM, names: list[str], manager: TaskManager, limit: int | None
) -> dict[str, Any]:
    try:
        with contextlib.redirect_stdout(sys.stderr):
            report = lm_eval.simple_evaluate(
                model,
                tasks=names,
                task_manager=manager,
                limit=limit,
                log_samples=False,
                bootstrap_iters=1000,
            )
    except Exception as error:  # a task file or its data set can fail in any way
        raise ShamanQError(
            f"lm-eval failed: {first_line(error)}. Its own tasks need the network; "
            "with none, give local ones as --task-folder."
        ) from error
    return dict(report["results"])
