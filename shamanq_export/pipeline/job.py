"""What a command is asked, where it runs, and the job that this resolves to."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer
from shamanq_formats.sizes import parse_size

from ..data.calibration import Calibration
from ..models import fingerprints
from ..models import teacher as teachers
from ..models.streamed import load_streamed
from ..models.structure import find_structure
from ..plan.machine import (
    Machine,
    Precision,
    described_machine,
    out_of_memory_explained,
    pick_device,
    this_machine,
    unusable_gpu,
)
from ..plan.planner import Plan
from ..processes import (
    ALONE,
    ProcessGroup,
    joined,
    launched_processes,
    local_processes,
    own_device,
)
from ..progress import Progress
from ..recipe.settings import Recipe
from ..runs.folder import RunFolder
from ..runs.record import Record

PathLike = str | os.PathLike[str]


def listed(paths: PathLike | Sequence[PathLike]) -> list[str]:
    several = [paths] if isinstance(paths, str | os.PathLike) else paths
    return [os.fspath(path) for path in several]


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
        return listed(self.calibration)

    @property
    def folder(self) -> RunFolder:
        if self.output is None:
            raise ShamanQError("Name the run folder to write, or ask for a dry run.")
        return RunFolder(Path(self.output))

    @property
    def stored(self) -> Record | None:
        """The record of the run that is in the folder already."""
        return self.folder.record() if not self.dry_run and self.folder.is_begun() else None


@dataclass(frozen=True, slots=True)
class Context:
    options: Options
    machine: Machine
    group: ProcessGroup
    progress: Progress


@contextmanager
def context_for(options: Options, progress: Progress) -> Iterator[Context]:
    """Find the machine, and join the other processes on it."""
    machine = _machine_for(options, progress)
    processes = nullcontext(ALONE) if options.dry_run else joined(torch.device(machine.device))
    way_out = "Run the same command with a lower --max-memory, and it goes on."
    with out_of_memory_explained(way_out), processes as group:
        yield Context(options, machine, group, progress)


def _machine_for(options: Options, progress: Progress) -> Machine:
    cap = None if options.max_memory is None else parse_size(options.max_memory)
    if options.plan_for is not None:
        if not options.dry_run:
            raise ShamanQError("--plan-for only plans. Add --dry-run, or leave it out.")
        return described_machine(options.plan_for, options.precision, cap)
    if options.device in (None, "auto") and (warning := unusable_gpu()):
        progress.warn(warning)
    device = own_device(pick_device(options.device))
    return this_machine(device, options.precision, cap, launched_processes(), local_processes())


class Teacher:
    """A teacher's shapes. Its tokenizer and its hash are read on first use."""

    def __init__(self, origin: teachers.Origin, config: teachers.Config) -> None:
        self.origin, self.config = origin, config
        self.structure = find_structure(teachers.load_skeleton(config, origin.trusted))

    @cached_property
    def tokenizer(self) -> teachers.Tokenizer:
        return teachers.load_tokenizer(self.origin)

    @cached_property
    def assets(self) -> dict[str, str]:
        return teachers.tokenizer_assets(self.tokenizer)

    @cached_property
    def model(self) -> teachers.Model:
        """As it is loaded, with its weights on disk. It is never placed or changed."""
        return load_streamed(self.origin)

    @cached_property
    def sha256(self) -> str:
        return fingerprints.weights_sha256(self.model, self.origin)

    def identity(self, recorded: str | None) -> str:
        """Return the hash of the weights and config, in the form of a `recorded` one if it can."""
        found = fingerprints.model_sha256(self.sha256, self.origin)
        if recorded in (None, found):
            return found
        return recorded if recorded == fingerprints.model_sha256_of_version_1(self.model) else found


@dataclass(frozen=True, slots=True, kw_only=True)
class Job:
    teacher: Teacher
    recipe: Recipe
    layers: Mapping[str, Layer]  # as planned; a run may measure, and move their bits
    plan: Plan
    calibration: Calibration | None  # None in a dry run that reads no text
    sources: Sequence[str]
    encoding: str | None
    fit: Mapping[str, Any]  # with the model and the text, the identity of the fitted student
    training: Mapping[str, Any]
    kept: dict[str, list[Any]] = field(default_factory=dict)  # as in Record
    donor: RunFolder | None = None  # an earlier run, whose steps are taken where they fit
    earlier_tokens: int = 0  # that the student was trained on before this run

    @property
    def text(self) -> Calibration:
        assert self.calibration is not None
        return self.calibration
