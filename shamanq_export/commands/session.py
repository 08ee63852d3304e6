"""The steps that `quantize` and `tune` share, once they hold a run folder."""

import gc
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Manifest, Source
from shamanq_formats.writer import write

from .. import stages
from ..data.calibration import Calibration, reader_for
from ..data.stream import corpus_supplies, sampled_supply
from ..models import teacher as teachers
from ..models.structure import Structure
from ..plan.planner import Plan
from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.claim import claimed
from ..runs.folder import TRAINING, WORK, RunFolder
from ..runs.record import Record
from ..runs.result import packed_student
from ..runs.students import StoredStudent
from ..sizes import format_duration, format_size
from ..training.history import TOO_DAMAGED, History
from ..training.sharding import Placer
from ..training.trainer import train_student
from ..training.untrained import score_fit

_WORSE = 1.05  # than the best student; less is noise


def folder_with_room(output: Path | None, plan: Plan) -> RunFolder:
    if output is None:
        raise ShamanQError("Name the run folder to write, or ask for a dry run.")
    folder = RunFolder(output)
    existing = next(path for path in (output.resolve(), *output.resolve().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if not folder.is_begun() and free < plan.disk:
        raise ShamanQError(
            f"The run needs about {format_size(plan.disk)} of disk, and {existing} has "
            f"{format_size(free)} free. Choose another -o."
        )
    return folder


def pinned(origin: teachers.Origin, stored: Record | None) -> teachers.Origin:
    """A run that goes on keeps its teacher, though the Hub may have a newer one by now."""
    if stored and stored.teacher == origin.name:
        return replace(origin, revision=stored.revision)
    return origin


def agreed(plan: Plan, group: ProcessGroup) -> Plan:
    """Processes see different amounts of free memory. The tightest plan serves all."""
    tightest = min(group.gather(plan), key=lambda plan: plan.machine.device_memory)
    return replace(tightest, machine=replace(plan.machine, dtype=tightest.machine.dtype))


@contextmanager
def holding(
    folder: RunFolder, wanted: Record, plan: Plan, group: ProcessGroup, progress: Progress
) -> Iterator[list[Path]]:
    """The leader claims the folder for all. Yield the files that were lost."""
    if any(
        other != (wanted.fit, wanted.training)
        for other in group.gather((wanted.fit, wanted.training))
    ):
        raise ShamanQError("The processes differ in model, text or recipe. Give all the same ones.")
    with ExitStack() as claim:
        was_begun = group.led(folder.is_begun)
        lost = group.led(lambda: claim.enter_context(claimed(folder, wanted, progress)))
        if not all(group.gather(folder.is_begun())):
            raise ShamanQError(f"Not every process sees {folder.path}. Put it on shared storage.")
        machine, precision = plan.machine, "FP32" if plan.machine.dtype == torch.float32 else "BF16"
        processes = f", in {group.size} processes" if group.size > 1 else ""
        progress.note(
            f"Device: {machine.device} ({machine.description}){processes}, in {precision}."
        )
        if group.led(folder.result.exists) and not lost:
            progress.note(f"{folder.path} is finished already.")
        else:
            whole = format_duration(sum(plan.seconds.values()))
            begins = f"Going on with the run in {folder.path}. " if was_begun else ""
            progress.note(
                f"{begins}Placement: {plan.placement}. The whole run takes about {whole}."
            )
            progress.expect(plan.seconds)
        yield lost


@dataclass(frozen=True, slots=True, kw_only=True)
class SecondHalf:
    """From the fitted student of a run folder to its result."""

    origin: teachers.Origin
    tokenizer: teachers.Tokenizer
    assets: dict[str, str]
    teacher_sha256: str
    structure: Structure
    calibration: Calibration
    earlier_tokens: int = 0

    def run(self, plan: Plan, folder: RunFolder, group: ProcessGroup, progress: Progress) -> None:
        gc.collect()  # placed blocks refer to themselves, so the first teacher would linger
        group.led(lambda: folder.discard(WORK))
        group.led(folder.update_record)
        with progress.stage(stages.TRAINING):
            history = group.led(lambda: self._finished_training(folder))
            history = history or self._train(plan, folder, group, progress)
        with progress.stage(stages.RESULT):
            group.led(lambda: self._finish(history, folder))

    def _student(self, history: History, folder: RunFolder) -> StoredStudent:
        return StoredStudent(folder, len(self.structure.blocks), history.best_windows)

    def _finished_training(self, folder: RunFolder) -> History | None:
        stored = folder.record().history
        history = None if stored is None else History(**stored)
        return history if history and self._student(history, folder).is_whole() else None

    def _train(
        self, plan: Plan, folder: RunFolder, group: ProcessGroup, progress: Progress
    ) -> History:
        recipe, machine = self.calibration.recipe, plan.machine
        model = teachers.load_model(self.origin)
        device = torch.device(machine.device)
        placer = Placer(self.structure, device, machine.dtype, plan.training, group.size)
        group.led(lambda: folder.result.unlink(missing_ok=True))
        if not recipe.training_windows:
            return group.led(lambda: score_fit(model, placer, recipe, folder, progress))
        reader, rows = (
            reader_for(recipe, folder.record().encoding, progress),
            model.config.vocab_size,
        )
        supplies = corpus_supplies(self.calibration, reader, self.tokenizer, rows)
        sampler = None
        if self.calibration.from_teacher:
            sampler = self.calibration.sampler(model, self.tokenizer)
            windows = recipe.training_windows - recipe.own_windows
            supplies.append(sampled_supply(sampler, windows, recipe.seed, group))
        return train_student(
            model, supplies, sampler, placer, recipe, self.earlier_tokens, folder, group, progress
        )

    def _finish(self, history: History, folder: RunFolder) -> None:
        folder.update_record(history=asdict(history))
        student, recipe = self._student(history, folder), self.calibration.recipe
        for path in (folder.path / TRAINING).glob("*"):
            if path.is_file():
                path.unlink()
            elif path != folder.path / student.part:
                shutil.rmtree(path)
        folder.discard(WORK)
        gc.collect()
        teacher, structure = teachers.load_model(self.origin), self.structure
        relative = recipe.rates == "relative"
        layers, tensors = packed_student(student, teacher, structure, relative=relative)
        generation = teachers.portable(teacher.generation_config)
        name = teachers.public_name(self.origin.name)
        manifest = Manifest(
            source=Source(name, self.origin.revision, structure.parameters),
            config=teachers.portable(teacher.config),
            layers=layers,
            tables=structure.tables,
            tied=structure.tied,
            generation_config={
                key: value for key, value in generation.items() if value is not None
            },
            recipe=asdict(recipe),
            teacher_sha256=self.teacher_sha256,
            training=history.for_the_file(
                self.earlier_tokens + history.best_windows * recipe.seq_len
            ),
        )
        write(folder.result, manifest, tensors, self.assets)
        folder.update_record()


def concluded(folder: RunFolder, progress: Progress) -> tuple[float | None, int | None]:
    """Warn of what went badly. Return the held-out KL and the tokens trained."""
    record = folder.record()
    if record.history is None:
        return None, None
    history, length = History(**record.history), record.recipe["seq_len"]
    if not history.is_written(folder.metrics):
        progress.warn(f"{folder.metrics} is missing or damaged, and is made again.")
        history.write(folder.metrics)
    if history.skipped_steps:
        progress.warn(
            f"{history.skipped_steps} steps of the training were skipped, as their loss or "
            "gradient was not finite."
        )
    best, last = history.best_kl, history.last("held_out_kl")
    never_better = history.windows and not history.best_windows
    if best is not None and (last is None or last > _WORSE * best or never_better):
        tokens = history.best_windows * length
        ended = "that is not finite" if last is None else f"of {last:.3f}"
        when = f"after {tokens:,} tokens" if tokens else "before the training"
        progress.warn(
            f"Training ended at a held-out KL {ended}, so the best student is kept: {best:.3f}, "
            f"from {when}. Lower distill_scale_rate and distill_sign_rate, or give more text."
        )
    if best is None or best >= TOO_DAMAGED:
        progress.warn(
            "This model is too damaged to use. Give it more --bits, or more --tokens with `tune`."
        )
    return best, history.windows * length
