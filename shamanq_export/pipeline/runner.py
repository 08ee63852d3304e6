"""Take a job through its steps. Each is skipped, taken from an earlier run, or done."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import format_duration

from ..models.licence import licence_of
from ..plan.planner import Plan
from ..processes import ProcessGroup
from ..runs.folder import RunFolder
from ..runs.identity import text_identity
from ..runs.locking import locked
from ..runs.migration import as_donor
from ..runs.record import Record
from ..runs.text import lasting_name
from .job import Context, Job
from .work import Work


@dataclass(frozen=True, slots=True, kw_only=True)
class Step:
    name: str
    needs: Collection[str] = ()  # the steps whose files it reads
    # What differs between two runs, in words, of all that its files depend on.
    changes: Callable[[Record, Record], str]
    parts: Collection[str]  # of the run folder, that it writes to
    files: Callable[[Work], Sequence[str]] = lambda _: ()  # which another run can lend
    is_complete: Callable[[Work], bool] = lambda _: True  # beyond those files
    run: Callable[[Work], None]

    def is_done(self, work: Work) -> bool:
        return work.folder.has(*self.files(work)) and self.is_complete(work)

    def owns(self, work: Work, path: Path) -> bool:
        own = [*map(work.folder.file, self.files(work))]
        return any(map(path.is_relative_to, own + [work.folder.path / p for p in self.parts]))

    def has_begun(self, folder: RunFolder) -> bool:
        return any((folder.path / part).exists() for part in self.parts)


def run(job: Job, steps: Sequence[Step], goal: Step, context: Context) -> Work:
    """Do what `goal` still needs, and make again what it and the steps before it have lost."""
    folder, group, progress = context.options.folder, context.group, context.progress
    wanted = record_of(job, context)
    work = Work(replace(job, plan=_tightest(job.plan, group)), folder, group, progress)
    was_begun = group.on_rank_zero(folder.is_begun)
    with _locked(work, steps, wanted) as lost:
        due = group.on_rank_zero(lambda: _due(steps[: steps.index(goal) + 1], work, lost))
        coming = [step for step in steps if step.name in due]
        lent = group.on_rank_zero(lambda: _borrow(coming, work, wanted))
        _announce(work, due, lent, was_begun=was_begun)
        for step in coming:
            with progress.stage(step.name):
                step.run(work)
            if not lost:  # a lost file stays listed until the result is made again
                group.on_rank_zero(folder.update_record)
    return work


def record_of(job: Job, context: Context) -> Record:
    stored, origin = context.options.stored, job.teacher.origin
    earlier = [*filter(None, [stored, job.donor.record() if job.donor else None])]
    licences = [record.licence for record in earlier if record.licence]
    model = job.teacher.identity(earlier[0].fit["model_sha256"] if earlier else None)
    return Record(
        fit=text_identity(model, job.text) | dict(job.fit),
        training=dict(job.training),
        recipe=asdict(job.recipe),
        kept=job.kept,
        teacher=lasting_name(origin.name),
        revision=origin.revision,
        sources=[*job.sources],
        encoding=job.encoding,
        licence=licences[0] if licences else licence_of(origin.name),
    )


def _due(steps: Sequence[Step], work: Work, lost: Sequence[Path]) -> list[str]:
    """Return the steps to run. One that nothing needs may have had its files deleted for room."""
    due, needed = [], {steps[-1].name}
    for step in reversed(steps):
        is_harmed = any(step is steps[-1] or step.owns(work, path) for path in lost)
        if is_harmed or (step.name in needed and not step.is_done(work)):
            due.append(step.name)
            needed.update(step.needs)
    return due[::-1]


def _borrow(steps: Sequence[Step], work: Work, wanted: Record) -> list[str]:
    """Take over what the donor has of these steps. Return those that it settles."""
    if not (donor := work.job.donor):
        return []
    theirs = as_donor(donor.record(), wanted)
    agreed = [step for step in steps if not step.changes(theirs, wanted)]
    for name in (name for step in agreed for name in step.files(work)):
        work.folder.adopt(donor, name)
    return [step.name for step in agreed if step.files(work) and step.is_done(work)]


@contextmanager
def _locked(work: Work, steps: Sequence[Step], wanted: Record) -> Iterator[list[Path]]:
    """Rank zero locks the folder for all. Yield the files that were lost."""
    folder, group, identity = work.folder, work.group, (wanted.fit, wanted.training)
    if any(other != identity for other in group.gather(identity)):
        raise ShamanQError("The processes differ in model, text or recipe. Give all the same ones.")

    def conflict(stored: Record) -> str:
        begun = [step for step in steps if step.has_begun(folder)]
        return max((step.changes(stored, wanted) for step in begun), key=len, default="")

    with ExitStack() as lock:
        claim = locked(folder, wanted, conflict, work.progress)
        lost = group.on_rank_zero(lambda: lock.enter_context(claim))
        if not all(group.gather(folder.is_begun())):
            raise ShamanQError(f"Not every process sees {folder.path}. Put it on shared storage.")
        yield lost


def _announce(work: Work, due: Sequence[str], lent: Collection[str], *, was_begun: bool) -> None:
    plan, path, progress, size = work.job.plan, work.folder.path, work.progress, work.group.size
    machine, precision = plan.machine, "FP32" if plan.machine.dtype == torch.float32 else "BF16"
    processes = f", in {size} processes" if size > 1 else ""
    progress.note(f"Device: {machine.device} ({machine.description}){processes}, in {precision}.")
    seconds = {name: 0.0 if name in lent else plan.seconds.get(name, 0.0) for name in due}
    progress.expect(seconds)
    if not due:
        progress.note(f"The work in {path} is finished already.")
        return
    begins = f"Going on with the run in {path}. " if was_begun else ""
    left = format_duration(sum(seconds.values()))
    placement = f"Placement: {plan.placement}. " if work.job.recipe.training_windows else ""
    progress.note(f"{begins}{placement}The steps to come take about {left}.")


def _tightest(plan: Plan, group: ProcessGroup) -> Plan:
    """Processes see different amounts of free memory. The tightest plan serves all."""
    tightest = min(group.gather(plan), key=lambda plan: plan.machine.device_memory)
    return replace(tightest, machine=replace(plan.machine, dtype=tightest.machine.dtype))
