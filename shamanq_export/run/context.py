"""Where a command runs: its flags beyond the recipe, the machine, and the other processes."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import parse_size

from ..model.tokenizer import TEMPLATE_DATE
from ..plan.machine import (
    Machine,
    Precision,
    described_machine,
    out_of_memory_explained,
    pick_device,
    this_machine,
    unusable_gpu_warning,
)
from ..processes import (
    ALONE,
    ProcessGroup,
    device_of_this_process,
    join_processes,
    launched_processes,
    local_processes,
)
from ..progress import Progress, Silent
from .folder import RunFolder
from .record import Record

PathLike = str | os.PathLike[str]


def as_list(paths: PathLike | Sequence[PathLike]) -> list[str]:
    """Return one path, or several, as a list of strings."""
    if isinstance(paths, str | os.PathLike):
        return [os.fspath(paths)]
    return [os.fspath(path) for path in paths]


@dataclass(frozen=True, slots=True, kw_only=True)
class Options:
    """The flags of `quantize`, `forecast` and `tune` that are no part of the recipe."""

    output: PathLike | None
    calibration: PathLike | Sequence[PathLike] = ()
    encoding: str | None = None
    device: str | None = None
    precision: Precision = "auto"
    max_memory: str | int | None = None
    trust_remote_code: bool = False
    dry_run: bool = False
    plan_for: str | None = None

    @property
    def sources(self) -> list[str]:
        return as_list(self.calibration)


@dataclass(frozen=True, slots=True)
class Context:
    options: Options
    machine: Machine
    group: ProcessGroup
    progress: Progress
    source_run: RunFolder | None = None  # that of --reuse-statistics

    @property
    def folder(self) -> RunFolder:
        if self.options.output is None:
            raise ShamanQError("Name the run folder to write, or ask for a dry run.")
        return RunFolder(Path(self.options.output))

    def stored_record(self) -> Record | None:
        """Read the record of the run that the output folder holds already."""
        if self.options.output is None or not self.folder.is_begun():
            return None
        return self.folder.load_record()

    def earlier_record(self) -> Record | None:
        """Read the record of the run that this one goes on with, or else takes statistics from."""
        stored = self.stored_record()
        return self.source_run.load_record() if self.source_run and not stored else stored

    def template_date(self) -> datetime:
        earlier = self.earlier_record()
        return datetime.fromisoformat(earlier.template_date) if earlier else TEMPLATE_DATE

    def on(self, machine: Machine) -> "Context":
        """Return a context in which to try the same command on another machine, as a new run."""
        options = replace(self.options, output=None, dry_run=True)
        return Context(options, machine, ALONE, Silent(), self.source_run)

    def silenced(self) -> "Context":
        """Return a context for work that is repeated, and whose warnings were given already."""
        return replace(self, progress=Silent())


@contextmanager
def context_for(options: Options, progress: Progress) -> Iterator[Context]:
    """Find the machine, and join the run's other processes."""
    machine = _machine_for(options, progress)
    device = torch.device(machine.device)
    processes = nullcontext(ALONE) if options.dry_run else join_processes(device)
    way_out = "Free some memory, or use a larger machine."
    with out_of_memory_explained(way_out), processes as group:
        yield Context(options, machine, group, progress)


def _machine_for(options: Options, progress: Progress) -> Machine:
    max_memory = None if options.max_memory is None else parse_size(options.max_memory)
    if options.plan_for is not None:
        if not options.dry_run:
            raise ShamanQError("--plan-for only plans. Add --dry-run, or leave it out.")
        return described_machine(options.plan_for, options.precision, max_memory)
    if options.device in (None, "auto") and (warning := unusable_gpu_warning()):
        progress.warn(warning)
    return this_machine(
        device_of_this_process(pick_device(options.device)),
        options.precision,
        max_memory,
        processes=launched_processes(),
        local_processes=local_processes(),
    )
