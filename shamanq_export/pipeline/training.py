"""The last two steps: train or score the fitted student, and write the result."""

import math
import shutil
from dataclasses import asdict, replace

from shamanq_formats.manifest import Manifest, Source
from shamanq_formats.writer import write

from ..data.calibration import reader_for
from ..data.stream import corpus_supplies, sampled_supply
from ..fitting.scoring import fitted_kl
from ..models import teacher as teachers
from ..runs.folder import TRAINING, WORK
from ..runs.result import packed_student
from ..training.history import History
from ..training.sharding import Placer
from ..training.trainer import train_student
from .work import Work


def is_trained(work: Work) -> bool:
    history = work.folder.record().history
    return history is not None and (
        replace(work.student, trained_windows=history["best_windows"]).is_whole()
    )


def train(work: Work) -> None:
    recipe, folder, group = work.job.recipe, work.folder, work.group
    if recipe.reconstructs or recipe.training_windows:
        work.unload()
    group.on_rank_zero(lambda: folder.discard(WORK))
    group.on_rank_zero(lambda: folder.result.unlink(missing_ok=True))
    history = _distilled(work) if recipe.training_windows else _scored(work)
    group.on_rank_zero(lambda: folder.update_record(history=asdict(history)))


def _scored(work: Work) -> History:
    def score() -> History:
        kl = fitted_kl(work.fit)
        history = History(best_kl=kl if math.isfinite(kl) else None)
        history.add_point(None, 0, held_out_kl=history.best_kl)
        history.write(work.folder.metrics)
        return history

    return work.group.on_rank_zero(score)


def _distilled(work: Work) -> History:
    job, recipe, text, group = work.job, work.job.recipe, work.job.text, work.group
    model, tokenizer, sampler = teachers.load_model(job.teacher.origin), job.teacher.tokenizer, None
    dtype, choice = job.plan.machine.dtype, job.plan.training
    placer = Placer(job.teacher.structure, work.device, dtype, choice, group.size)
    reader = reader_for(recipe, job.encoding, work.progress)
    supplies = corpus_supplies(text, reader, tokenizer, model.config.vocab_size)
    if text.from_teacher:
        sampler, windows = text.sampler(model, tokenizer), recipe.training_windows
        supplies.append(sampled_supply(sampler, windows - recipe.own_windows, recipe.seed, group))
    if text.weights:
        supplies = [replace(s, weight=w) for s, w in zip(supplies, text.weights, strict=False)]
    given = model, supplies, sampler, placer, recipe, job.earlier_tokens
    return train_student(*given, work.folder, group, work.progress)


def write_result(work: Work) -> None:
    work.unload()
    work.group.on_rank_zero(lambda: _write_result(work))


def _write_result(work: Work) -> None:
    folder, teacher, recipe = work.folder, work.job.teacher, work.job.recipe
    history = History(**folder.record().history or {})
    student = replace(work.student, trained_windows=history.best_windows)
    for path in (folder.path / TRAINING).glob("*"):
        if path.is_file():
            path.unlink()
        elif path != folder.path / student.part:
            shutil.rmtree(path)
    folder.discard(WORK)
    model, structure, origin = teacher.model, teacher.structure, teacher.origin
    layers, tensors = packed_student(student, model, structure, relative=recipe.rates == "relative")
    generation = teachers.portable(model.generation_config)
    tokens = work.job.earlier_tokens + history.best_windows * recipe.seq_len
    manifest = Manifest(
        source=Source(teachers.public_name(origin.name), origin.revision, structure.parameters),
        config=teachers.portable(model.config),
        layers=layers,
        tables=structure.tables,
        tied=structure.tied,
        generation_config={key: value for key, value in generation.items() if value is not None},
        recipe=asdict(recipe),
        teacher_sha256=teacher.sha256,
        training=history.for_the_file(tokens),
    )
    write(folder.result, manifest, tensors, work.assets)
    folder.update_record()
