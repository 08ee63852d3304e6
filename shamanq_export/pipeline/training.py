"""The last two steps: train or score the fitted student, and write the result."""

import shutil
from dataclasses import asdict, replace

from shamanq_formats.manifest import Manifest, Source
from shamanq_formats.writer import write

from ..data.calibration import reader_for
from ..data.stream import corpus_supplies, sampled_supply
from ..models import teacher as teachers
from ..runs.folder import TRAINING, WORK
from ..runs.result import packed_student
from ..training.history import History
from ..training.sharding import Placer
from ..training.trainer import train_student
from ..training.untrained import score_fit
from .work import Work


def is_trained(work: Work) -> bool:
    history = work.folder.record().history
    return history is not None and (
        replace(work.student, trained_windows=history["best_windows"]).is_whole()
    )


def train(work: Work) -> None:
    job, folder, group = work.job, work.folder, work.group
    work.unload()
    group.led(lambda: folder.discard(WORK))
    group.led(lambda: folder.result.unlink(missing_ok=True))
    structure, plan = job.teacher.structure, job.plan
    placer = Placer(structure, work.device, plan.machine.dtype, plan.training, group.size)
    if job.recipe.training_windows:
        history = _distilled(work, placer)
    else:
        scoring = placer, job.recipe, folder, work.progress
        history = group.led(lambda: score_fit(job.teacher.model, *scoring))
    group.led(lambda: folder.update_record(history=asdict(history)))


def _distilled(work: Work, placer: Placer) -> History:
    job, recipe, text, group = work.job, work.job.recipe, work.job.text, work.group
    model, tokenizer, sampler = job.teacher.model, job.teacher.tokenizer, None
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
    work.group.led(lambda: _write_result(work))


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
        teacher_sha256=teacher.fingerprints.weights,
        training=history.for_the_file(tokens),
    )
    write(folder.result, manifest, tensors, work.assets)
    folder.update_record()
