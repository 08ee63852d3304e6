"""A job: all that a run is to do, once its request is resolved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..allocate.layers import Layers
from ..config.settings import Recipe
from ..data.calibration import Calibration
from ..data.sources import lasting_name
from ..model import provenance
from ..model.teacher import Teacher
from ..plan.planner import Plan
from . import legacy
from .context import Context
from .folder import RunFolder
from .record import Record


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    teacher: Teacher
    recipe: Recipe
    layers: Layers  # as planned; the run may measure them and move their bits
    plan: Plan
    calibration: Calibration | None  # None in a dry run that reads no text
    sources: Sequence[str]
    encoding: str | None
    fit: Mapping[str, Any]  # Record.fit, without the hashes of the model and the text
    training: Mapping[str, Any]  # Record.training
    kept: dict[str, list[Any]] = field(default_factory=dict)  # Record.kept
    source_run: RunFolder | None = None  # an earlier run, whose files are reused where they fit
    earlier_tokens: int = 0  # that the student was trained on before this run

    @property
    def text(self) -> Calibration:
        """The calibration text of a job that is not a dry run."""
        assert self.calibration is not None
        return self.calibration


def record_of(job: Job, context: Context) -> Record:
    """Return the record that the job's folder is to have."""
    origin = job.teacher.origin
    source_record = job.source_run.load_record() if job.source_run else None
    earlier = [record for record in (context.stored_record(), source_record) if record]
    licences = [record.licence for record in earlier if record.licence]
    hashes = {
        "model_sha256": _model_sha256(job.teacher, earlier[0] if earlier else None),
        "calibration_sha256": job.text.sha256,
        "calibration_from_teacher": job.text.from_teacher,
        "calibration_weights": list(job.text.weights) or None,
    }
    return Record(
        fit=hashes | dict(job.fit),
        training=dict(job.training),
        recipe=job.recipe.flat(),
        kept=job.kept,
        teacher=lasting_name(origin.name),
        revision=origin.revision,
        sources=list(job.sources),
        encoding=job.encoding,
        licence=licences[0] if licences else provenance.licence_of(origin.name),
    )


def _model_sha256(teacher: Teacher, earlier: Record | None) -> str:
    """Return the teacher's hash. If an earlier record has it in an older form, keep that form."""
    current = provenance.model_sha256(teacher.hash_weights(), teacher.origin)
    if earlier is None or earlier.fit["model_sha256"] == current:
        return current
    recorded = earlier.fit["model_sha256"]
    return legacy.matching_model_sha256(recorded, teacher.load_original()) or current
