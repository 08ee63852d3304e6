"""The last steps of a run: train the fitted student or only score it, and write the result."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from torch import nn

from shamanq_formats.manifest import Manifest, Source
from shamanq_formats.writer import write

from ..distill.curriculum import TrainingText
from ..distill.trainer import Trainer
from ..evaluate.held_out import StreamedScorer
from ..model.hooks import with_modules
from ..model.origin import public_name
from ..model.student import load_block
from ..model.tracing import Block
from ..trellis.embedding_files import student_embeddings
from .folder import TRAINING, WORK, StoredStudent
from .history import History
from .job import Job
from .packing import packed_student
from .workspace import Workspace


def has_best_student(workspace: Workspace) -> bool:
    """Say whether the training or the scoring has ended, and its student is still there."""
    history = workspace.folder.load_history()
    return history is not None and _best_student(workspace, history).is_whole()


def train(job: Job, workspace: Workspace) -> None:
    workspace.release_runner()  # the trainer places the teacher in its own way
    _clear_for_finishing(workspace)
    text = TrainingText(
        calibration=job.text, encoding=job.encoding, earlier_tokens=job.earlier_tokens
    )
    _save_history(workspace, Trainer(workspace, text).train())


def score(workspace: Workspace) -> None:
    """Score the fitted student one block at a time, so that no whole model is needed."""

    def score_alone() -> History:
        runner = workspace.load_runner()
        with workspace.progress.task("Scoring the fit", 2 * len(runner.turns)) as advance:
            scorer = StreamedScorer(runner, workspace.load_held_out(), advance)
            kl = scorer.kl(student_embeddings(workspace), partial(_as_fitted, workspace))
        history = History(best_kl=kl if math.isfinite(kl) else None)
        history.add_point(0, held_out_kl=history.best_kl)
        history.write(workspace.folder.metrics)
        return history

    _clear_for_finishing(workspace)
    _save_history(workspace, workspace.group.on_rank_zero(score_alone))


def write_result(job: Job, workspace: Workspace) -> None:
    """Write the best student as a .sqpk file, and delete what only the training needed."""
    workspace.release_runner()
    workspace.group.on_rank_zero(partial(_write_result, job, workspace))


def _write_result(job: Job, workspace: Workspace) -> None:
    folder, teacher, recipe = workspace.folder, workspace.teacher, workspace.recipe
    history = folder.load_history() or History()
    student = _best_student(workspace, history)
    for path in (folder.path / TRAINING).glob("*/"):
        if path != folder.path / student.directory:
            folder.discard(f"{TRAINING}/{path.name}")
    for path in folder.tensor_files_in(TRAINING):
        if path.parent.name == TRAINING:
            path.unlink()
    folder.discard(WORK)

    model = teacher.load_original()
    structure = teacher.structure
    layers, tensors = packed_student(
        student, model, structure, relative=recipe.tuning.relative_rates
    )
    config, generation_config = teacher.configs_to_pack()
    trained_tokens = job.earlier_tokens + history.best_sequences * recipe.text.seq_len
    manifest = Manifest(
        source=Source(
            public_name(teacher.origin.name), teacher.origin.revision, structure.parameters
        ),
        config=config,
        layers=layers,
        tables=structure.embeddings,
        tied=structure.tied,
        generation_config=generation_config,
        recipe=recipe.flat(),
        teacher_sha256=teacher.hash_weights(),
        training=history.for_manifest(trained_tokens),
    )
    folder.check_inputs()
    write(folder.result, manifest, tensors, workspace.assets, free_tensors=tensors.clear)
    folder.update_record()


def _best_student(workspace: Workspace, history: History) -> StoredStudent:
    return replace(workspace.student, trained_sequences=history.best_sequences)


def _clear_for_finishing(workspace: Workspace) -> None:
    """Delete the fit's working files, and a result that is about to be outdated."""
    folder = workspace.folder
    workspace.group.on_rank_zero(partial(folder.discard, WORK))
    workspace.group.on_rank_zero(partial(folder.result.unlink, missing_ok=True))


def _save_history(workspace: Workspace, history: History) -> None:
    workspace.group.on_rank_zero(partial(workspace.folder.update_record, history=history.to_json()))


@contextmanager
def _as_fitted(workspace: Workspace, block: Block) -> Iterator[None]:
    """Give a block its quantized layers for a while. It keeps the student's norms afterwards."""
    runner = workspace.load_runner()
    state = workspace.student.load_block(block.index)
    relative = workspace.recipe.tuning.relative_rates
    placeholders = {name: nn.Identity() for name in workspace.structure.layers_of(block.index)}
    with with_modules(runner.model, placeholders):
        load_block(runner.model, block.name, state, runner.device, relative=relative)
        yield
