"""Distil a fitted student from its teacher, and keep the one that does best on held-out text."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import fmean, median

import torch
from torch import Tensor

from ..evaluate.held_out import HeldOutScorer
from ..model.activations import Activations
from ..model.head import Head
from ..model.student import replace_embeddings, student_shell
from ..model.tracing import find_head
from ..progress import Progress
from ..run import legacy
from ..run.folder import EMBEDDING_STATISTICS, WORK
from ..run.history import History
from ..run.workspace import Workspace
from ..seeds import generator_for
from ..trellis.embedding_files import student_embeddings
from . import losses, parameters
from .best_student import StudentSaver
from .checkpoints import Checkpoints
from .curriculum import Curriculum, TrainingText
from .optimizer import OptimizerLoop
from .sharding import Placer
from .targets import Batch, Targets, record_final_states

_LOSS_POINTS = 100  # in the training's curve, however long the training is


class Trainer:
    """One step takes a batch of sequences, and minimizes KL(teacher ‖ student) on their tokens."""

    def __init__(self, workspace: Workspace, text: TrainingText) -> None:
        """Load and place both models, and record the teacher on the text that is used again."""
        recipe = workspace.recipe
        folder = workspace.folder
        self.workspace = workspace
        self.history = History()
        self._group = workspace.group
        self._saver = StudentSaver(workspace)
        self._checkpoints = Checkpoints(folder, self._group, workspace.progress)

        teacher_model = workspace.teacher.load_copy(streamed=False)
        student_model = student_shell(teacher_model, workspace.structure)
        replace_embeddings(student_model, student_embeddings(workspace))
        placer = Placer(workspace)
        teacher = placer.place_teacher(teacher_model)
        self._teacher_head = find_head(teacher_model)
        self.student = placer.place_student(student_model)
        student_weight = student_model.get_output_embeddings().weight
        self._student_head = replace(self._teacher_head, weight=student_weight)

        # Where the plan lacks the memory for the latents, only the scales and vectors are moved.
        self._groups = parameters.distillation_groups(student_model, recipe, workspace.structure)
        self._names = {parameter: name for name, parameter in student_model.named_parameters()}
        trains_signs = workspace.plan.training.trains_signs
        moving = [group for group in self._groups if trains_signs or group.parameter.ndim == 1]
        self._curriculum = Curriculum(workspace, text, teacher_model, is_empty=not moving)
        self.loop = OptimizerLoop(
            moving,
            sequences=self._curriculum.length,
            momentum=recipe.optimizer.momentum,
            group=self._group,
            closing=self._curriculum.on_policy_length,
        )

        frequencies = folder.load(EMBEDDING_STATISTICS)["frequencies"].to(workspace.device)
        self._row_chances = losses.row_chances(frequencies, recipe.training.distill_vocabulary)
        self._targets = Targets(
            workspace=workspace,
            teacher=teacher,
            head=self._teacher_head,
            curriculum=self._curriculum,
            frequencies=frequencies,
        )
        self._held_out = workspace.load_held_out()
        held_out_states = Activations(folder.path / WORK / "held-out", workspace.device)
        record_final_states(teacher, self._held_out, held_out_states, self._group, Progress())
        self._scorer = HeldOutScorer(self._teacher_head, held_out_states)

    def state_dict(self) -> dict[str, Tensor]:
        """Return the trained parameters and the optimizer's moments, as the live tensors.

        It includes latents that this plan leaves frozen, since an earlier attempt may have trained
        them.
        """
        state = {self._names[group.parameter]: group.parameter.detach() for group in self._groups}
        for parameter in self.loop.optimizer.parameters:
            for part, tensor in self.loop.optimizer.moments(parameter).items():
                state[f"{self._names[parameter]}:{part}"] = tensor
        return state

    def train(self) -> History:
        """Go on from the latest checkpoint, or else from the fit, to the end of the training."""
        with self.loop.tracking_gradients():
            self._resume()
            if self.history.sequences < self._curriculum.length:
                self._run(self._targets.batches(self.student.model, self.history.sequences))
        return self.history

    def evaluate(self) -> None:
        """Score the student on the held-out text, and save it if it is the best so far.

        The median sequence decides. One in a script that the training seldom sees can swing the
        mean by a third.
        """
        history = self.history
        best_median = legacy.median_kl_of(history.best_point())
        kls = self._held_out_kls()
        kl = fmean(kls) if all(map(math.isfinite, kls)) else None
        self._add_point(held_out_kl=kl, median_kl=None if kl is None else median(kls))
        when = f"{history.points[-1]['tokens']:,} tokens" if history.sequences else "the fit"
        figure = "not finite" if kl is None else f"{kl:.3f}"
        self.workspace.progress.note(f"Held-out KL after {when}: {figure}")
        if kl is not None and median(kls) < best_median:
            if history.sequences:
                self._saver.save(self.student.model, history.sequences)
            history.best_sequences = history.sequences
            history.best_kl = kl

    def _resume(self) -> None:
        folder = self.workspace.folder
        restored = self._checkpoints.restore(self.state_dict())
        self.history = restored or History()
        self._group.on_rank_zero(partial(self.history.write, folder.metrics))
        if restored is None:
            self.evaluate()
            trained = [group.parameter for group in self._groups]
            self.history.sequences = legacy.restore_old_checkpoint(folder, trained, self._group)
            if self.history.sequences:
                self.evaluate()
        elif not self._group.on_rank_zero(self._saver.student_at(restored.best_sequences).is_whole):
            # The best student's files are lost, so the fit is the best that there is.
            restored.best_sequences = 0
            restored.best_kl = restored.points[0]["held_out_kl"]

    def _run(self, batches: Iterator[Batch]) -> None:
        history, loop = self.history, self.loop
        settings = self.workspace.recipe.training
        loop.optimizer.steps = history.steps
        loop.skipped = history.skipped_steps
        remaining = loop.step_starts(settings.distill_batch, done=history.sequences)
        done = history.sequences // remaining.step
        best_at_checkpoint = history.best_sequences
        started = time.monotonic() - history.seconds
        with self.workspace.progress.task("Training", done + len(remaining), done) as advance:
            for batch in batches:
                backward = partial(self._backward, batch)
                loss = loop.step(batch.positions, backward, settings.distill_batch)
                if loss is not None:
                    history.losses.append(loss)
                history.sequences = batch.positions.stop
                history.seconds = time.monotonic() - started
                history.steps = loop.optimizer.steps
                history.skipped_steps = loop.skipped
                if self._passes_a_mark(batch, _LOSS_POINTS) and history.losses:
                    self._add_point(loss=fmean(history.losses))
                    history.losses.clear()
                if self._passes_a_mark(batch, settings.evaluations):
                    self.evaluate()
                    # A run that resumes from the checkpoint needs the best student of that time.
                    self._saver.keep_only([history.best_sequences, best_at_checkpoint])
                if history.sequences < loop.sequences and self._checkpoints.is_due():
                    self._checkpoints.save(self.state_dict(), history)
                    best_at_checkpoint = history.best_sequences
                advance()

    def _backward(self, batch: Batch) -> Tensor:
        return losses.kl_backward(
            student_hidden=self.student(batch.ids).flatten(0, 1),
            teacher_hidden=batch.teacher_hidden.flatten(0, 1),
            teacher_head=self._sampled_head(self._teacher_head, batch),
            student_head=self._sampled_head(self._student_head, batch),
            weight=batch.share * self._group.size,
        )

    def _sampled_head(self, head: Head, batch: Batch) -> Head:
        """Return the rows of a head that take part in this step. Both heads get the same rows."""
        if self._row_chances is None:
            return head
        position = batch.positions.start + self._group.rank
        generator = generator_for(self.workspace.recipe.text.seed, "vocabulary", position)
        return losses.sample_vocabulary(head, self._row_chances, batch.ids.flatten(), generator)

    @torch.no_grad()
    def _held_out_kls(self) -> list[float]:
        kls = self._teacher_head.weight.new_zeros(len(self._held_out))
        for index, is_own in self._group.padded_share(len(self._held_out)):
            hidden = self.student(self._held_out[index, None])[0]
            if is_own:
                kls[index] = self._scorer.kl_of_states(index, hidden, self._student_head)
        return self._group.sum(kls).tolist()

    def _add_point(self, **figures: float | None) -> None:
        history = self.history
        history.add_point(history.sequences * self.workspace.recipe.text.seq_len, **figures)
        if self._group.is_rank_zero:
            history.append_last_point(self.workspace.folder.metrics)
        latest = {"loss": history.last("loss"), "held-out KL": history.last("held_out_kl")}
        shown = [f"{name} {value:.3f}" for name, value in latest.items() if value is not None]
        self.workspace.progress.status(", ".join(shown))

    def _passes_a_mark(self, batch: Batch, marks: int) -> bool:
        """Say whether a batch reaches one of so many even marks, the last of them at the end."""
        total = self.loop.sequences
        return batch.positions.stop * marks // total > batch.positions.start * marks // total
