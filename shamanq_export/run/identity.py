"""A run's identity, and the one rule that follows from it.

The identity is the run's recipe, its text, and everything that it reads from its teacher: the
weights, the config, the tokenizer, the chat templates and the generation config. The date, the
machine and the paths are no part of it. Each part is checked when it is read:

- `quantize` and `forecast` compare all of it with the record before they go on in a folder, and
  before they take files from the run of `--reuse-statistics`.
- The teacher's files are watched while a command reads them, and the folder takes no file once
  one of them has changed.
- `pack` reads only the run folder.
- `tune` and `verify` read only the teacher's config and weights, and compare those with the packed
  file's. The tokenizer, the templates and the generation config come from that file.
"""

from dataclasses import replace
from typing import Any

from shamanq_formats import ShamanQError

from ..data.sources import lasting_name
from ..model import provenance
from ..model.teacher import Teacher
from . import legacy, steps
from .context import Context
from .folder import SAMPLES, RunFolder
from .job import Job
from .record import MEASUREMENT_KEYS, SETTINGS_FILES, Record

_OF_THE_TEXT = "calibration_sha256", "calibration_from_teacher", "calibration_weights"


def record_of(job: Job, context: Context) -> Record:
    """Return the record that the job's folder is to have.

    A dry run reads no weights, and perhaps no text. It takes them to be those of an earlier run.
    """
    teacher = job.teacher
    source_record = job.source_run.load_record() if job.source_run else None
    earlier = [record for record in (context.stored_record(), source_record) if record]
    earlier_fit = earlier[0].fit if earlier else {}
    hashes = {key: earlier_fit.get(key) for key in ("model_sha256", SETTINGS_FILES, *_OF_THE_TEXT)}
    licence = next((record.licence for record in earlier if record.licence), {})
    if job.calibration:
        hashes |= _text_hashes(job)
    if not context.options.dry_run:
        hashes["model_sha256"] = _model_sha256(teacher, earlier_fit.get("model_sha256"))
        licence = licence or provenance.licence_of(teacher.origin.name)
    return Record(
        fit=hashes | dict(job.fit),
        training=dict(job.training),
        recipe=job.recipe.flat(),
        kept=job.kept,
        teacher=lasting_name(teacher.origin.name),
        revision=teacher.origin.revision,
        sources=list(job.sources),
        encoding=job.encoding,
        template_date=teacher.template_date.isoformat(),
        licence=licence,
    )


def refuse_another_run(folder: RunFolder, stored: Record, wanted: Record, job: Job) -> None:
    """Refuse a folder whose files do not serve the job."""
    if is_forecast_of_other_form(stored, wanted, job):
        return
    changed = legacy.fixed_differences(stored, wanted, is_finished=folder.result.exists())
    changed = changed or legacy.edits_since_the_result(folder, stored, wanted, job.teacher)
    begun = [step for step in steps.ALL if step.has_begun(folder)]
    changed = changed or max(
        (step.differences(stored, wanted) for step in begun), key=len, default=""
    )
    if changed:
        raise ShamanQError(
            f"{folder.path} holds another run: {changed}. "
            "Repeat the earlier command on the same files to go on with it, or choose another -o."
        )


def is_forecast_of_other_form(stored: Record, wanted: Record, job: Job) -> bool:
    """Say whether a folder holds only a forecast, whose measurements this job cannot use."""
    return not stored.training and _differ_by_form_alone(stored, wanted, job)


def with_checked_source(job: Job, to_do: list[steps.Step], context: Context) -> Job:
    """Refuse the run of `--reuse-statistics` if it is of another teacher, text or settings."""
    if not job.source_run:
        return job
    path = job.source_run.path
    ours = record_of(job, context)
    theirs = legacy.as_source_run(job.source_run.load_record(), ours)
    if _differ_by_form_alone(theirs, ours, job):
        context.progress.warn(
            f"{path} was measured for the other form of layer, which takes other amounts of text. "
            "So this run measures again."
        )
        return replace(job, source_run=None)
    changed = legacy.edits_since_the_result(job.source_run, theirs, ours, job.teacher)
    if changed := changed or steps.SENSITIVITY.differences(theirs, ours):
        raise ShamanQError(
            f"The statistics in {path} do not fit this run: {changed}. "
            "Repeat those settings, or leave out --reuse-statistics."
        )
    if not job.source_run.has(SAMPLES):
        raise ShamanQError(f"{path} has no statistics left. Leave out --reuse-statistics.")
    if steps.CURVATURE in to_do and steps.CURVATURE.differences(theirs, ours):
        context.progress.warn(
            f"{path} kept only the curvature that its own recipe read, and this one reads "
            "more, so it is gathered again."
        )
    return job


def _differ_by_form_alone(before: Record, now: Record, job: Job) -> bool:
    """Say whether two runs differ only in defaults that follow from their forms of layer."""
    is_same_form = (before.recipe["form"] == "filtered") == (now.recipe["form"] == "filtered")
    if is_same_form or before.sources != now.sources:
        return False
    changed = {key for key in MEASUREMENT_KEYS if before.fit.get(key, now.fit[key]) != now.fit[key]}
    changed.discard("calibration_sha256")  # more samples are drawn from more of a long source
    return bool(changed) and changed <= job.open_settings


def _text_hashes(job: Job) -> dict[str, Any]:
    return {
        SETTINGS_FILES: job.teacher.hash_settings(),
        "calibration_sha256": job.text.sha256,
        "calibration_from_teacher": job.text.from_teacher,
        "calibration_weights": list(job.text.weights) or None,
    }


def _model_sha256(teacher: Teacher, recorded: str | None) -> str:
    """Return the teacher's hash. If an earlier record has it in an older form, keep that form."""
    with teacher.files.reading():
        current = provenance.model_sha256(teacher.hash_weights(), teacher.origin)
        if recorded in (None, current):
            return current
        return legacy.matching_model_sha256(str(recorded), teacher.load_original()) or current
