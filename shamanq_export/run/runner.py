"""Take a job through its steps. Each step is skipped, reused from an earlier run, or done.

A step is done if a later one needs it and its files are missing or damaged. That one rule gives
resuming, repair, and another size from the same measurements.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import format_duration

from ..plan.machine import out_of_memory_explained
from ..plan.planner import Plan
from ..processes import ProcessGroup
from . import legacy
from .advice import after_running_out
from .context import Context
from .folder import RunFolder
from .identity import record_of, refuse_another_run
from .job import Job
from .locking import claimed
from .record import Record
from .steps import Run, Step
from .workspace import Workspace


def run_or_check(job: Job, steps: list[Step], context: Context) -> None:
    """Take a job through its steps. A dry run only checks it against the output folder."""
    if not context.options.dry_run:
        run_steps(job, steps, context)
    elif stored := context.stored_record():
        refuse_another_run(context.folder, stored, record_of(job, context), job)


def run_steps(job: Job, steps: Sequence[Step], context: Context) -> Workspace:
    """Do what the last of `steps` still needs, and make again whatever file has been lost."""
    smallest = job.planner(replace(job.plan.machine, device_memory=0))
    way_out = after_running_out(job.plan, smallest.need.device)
    with job.teacher.files.reading(), out_of_memory_explained(way_out):
        return _run_steps(job, steps, context)


def _run_steps(job: Job, steps: Sequence[Step], context: Context) -> Workspace:
    folder = RunFolder(context.folder.path, check_inputs=job.teacher.files.check)
    group = context.group
    wanted = record_of(job, context)
    workspace = Workspace(
        teacher=job.teacher,
        recipe=job.recipe,
        plan=_tightest(job.plan, group),
        folder=folder,
        group=group,
        progress=context.progress,
    )
    run = Run(job, workspace)
    was_begun = group.on_rank_zero(folder.is_begun)
    with _claimed_by_all(run, wanted) as lost:
        due_names = group.on_rank_zero(lambda: _due(steps, run, lost))
        due = [step for step in steps if step.name in due_names]
        reused = group.on_rank_zero(lambda: _reuse_files(due, run, wanted))
        _announce(workspace, due_names, reused, was_begun=was_begun)
        for step in due:
            with context.progress.step(step.name):
                step.do(run)
            if not lost:  # a lost file stays listed until the result is made again
                group.on_rank_zero(folder.update_record)
    return workspace


def _due(steps: Sequence[Step], run: Run, lost: Sequence[Path]) -> list[str]:
    """Return the names of the steps to do, in order.

    A step that nothing needs any more is left alone: the user may have deleted its files for room.
    """
    goal = steps[-1]
    needed = {goal.name}
    due = []
    for step in reversed(steps):
        has_lost_a_file = any(step is goal or step.owns(run, path) for path in lost)
        if has_lost_a_file or (step.name in needed and not step.is_done(run)):
            due.append(step.name)
            needed.update(step.needs)
    return due[::-1]


def _reuse_files(steps: Sequence[Step], run: Run, wanted: Record) -> list[str]:
    """Take over the source run's files of these steps. Return the steps that are done by that."""
    source = run.job.source_run
    if not source:
        return []
    theirs = legacy.as_source_run(source.load_record(), wanted)
    agreeing = [step for step in steps if not step.differences(theirs, wanted)]
    for step in agreeing:
        for name in step.files(run):
            run.workspace.folder.reuse(source, name)
    return [step.name for step in agreeing if step.files(run) and step.is_done(run)]


@contextmanager
def _claimed_by_all(run: Run, wanted: Record) -> Iterator[list[Path]]:
    """Have rank zero claim the folder for every process. Yield the files that were lost."""
    workspace = run.workspace
    folder, group = workspace.folder, workspace.group
    identity = wanted.fit, wanted.training
    if any(other != identity for other in group.gather(identity)):
        raise ShamanQError("The processes differ in model, text or recipe. Give all the same ones.")

    with ExitStack() as stack:
        claim = claimed(folder, wanted, run.job, workspace.progress)
        lost = group.on_rank_zero(lambda: stack.enter_context(claim))
        if not all(group.gather(folder.is_begun())):
            raise ShamanQError(f"Not every process sees {folder.path}. Put it on shared storage.")
        yield lost


def _announce(
    workspace: Workspace, due: Sequence[str], reused: Collection[str], *, was_begun: bool
) -> None:
    plan, progress = workspace.plan, workspace.progress
    machine = plan.machine
    precision = "FP32" if machine.dtype == torch.float32 else "BF16"
    processes = f", in {workspace.group.size} processes" if workspace.group.size > 1 else ""
    progress.note(f"Device: {machine.device} ({machine.description}){processes}, in {precision}.")
    seconds = {name: 0.0 if name in reused else plan.seconds.get(name, 0.0) for name in due}
    progress.expect(seconds)
    if not due:
        progress.note(f"The work in {workspace.folder.path} is finished already.")
        return
    sentences = []
    if was_begun:
        sentences.append(f"Going on with the run in {workspace.folder.path}.")
    if workspace.recipe.training_sequences:
        sentences.append(f"Placement: {plan.placement}.")
    sentences.append(f"The steps to come take about {format_duration(sum(seconds.values()))}.")
    progress.note(" ".join(sentences))


def _tightest(plan: Plan, group: ProcessGroup) -> Plan:
    """Return the plan of the process with the least free memory, but on this process's device."""
    tightest = min(group.gather(plan), key=lambda plan: plan.machine.device_memory)
    return replace(tightest, machine=replace(plan.machine, dtype=tightest.machine.dtype))
