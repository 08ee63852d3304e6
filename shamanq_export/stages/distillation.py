"""Record the teacher's final states while it is whole, and later distil the student on them."""

import time

import torch
from torch import Tensor

from ..method import distill, tuning
from ..method.head import token_frequencies
from ..models.replay import final_hidden
from ..run_folder import TABLE_STATISTICS, Tensors
from .job import Job
from .stream import Stream

_FREQUENCY_TOKENS = 2048
_RECORDED = "final-states/complete"
_CHECKPOINT = "distillation"
_CHECKPOINT_SECONDS = 600.0


def record_teacher(job: Job) -> None:
    """Save each window's input to the head, and what `pack` needs to round the tables well."""
    if job.has(TABLE_STATISTICS, _RECORDED):
        return
    windows = job.first_windows(job.recipe.distill_samples)
    vocabulary, width = job.head.weight.shape
    moment = torch.zeros(width, width, device=job.device)
    frequencies = torch.zeros(vocabulary, device=job.device)

    def record(window: int) -> Tensor:
        hidden = final_hidden(job.model, windows[window])
        moment.addmm_(hidden.T, hidden, alpha=1 / windows.numel())
        order = torch.randperm(len(hidden), generator=job.generator("frequencies", window))
        picked = hidden[order[: -(-_FREQUENCY_TOKENS // len(windows))]]
        frequencies.add_(token_frequencies(job.head, picked) / len(windows))
        for epoch in range(job.recipe.varied_epochs):
            piece, share = _varied_piece(epoch, window), job.recipe.distill_variation
            ids = distill.varied(job.head, hidden, windows[window], share, job.generator(piece))
            job.folder.save(piece, {"ids": ids, "hidden": final_hidden(job.model, ids)})
        return hidden

    _final_states(job).fill(record, "Recording the teacher")
    sums = {"moment": job.team.sum(moment), "frequencies": job.team.sum(frequencies)}
    job.save(TABLE_STATISTICS, sums)
    job.save(_RECORDED, {})


def distil(job: Job) -> None:
    recipe, windows = job.recipe, job.first_windows(job.recipe.distill_samples)
    rated = tuning.factor_rates(job.model, recipe.distill_sign_rate, recipe.distill_scale_rate)
    if recipe.tune_vectors:
        # The head gives the teacher's logits too, so its bias must stay.
        vectors = [p for p in tuning.vectors_of(job.model) if p is not job.head.bias]
        rated += tuning.plain_rates(vectors, recipe.distill_scale_rate, relative=job.relative)
    if not recipe.distill_epochs or not any(item.rate for item in rated):
        return
    chances = None
    if 0 < recipe.distill_vocabulary < len(job.head.weight):
        frequencies = job.folder.load(TABLE_STATISTICS)["frequencies"].to(job.device)
        chances = distill.inclusion_chances(frequencies, recipe.distill_vocabulary)
    order = tuning.shuffled(len(windows), recipe.distill_epochs, job.generator("order"))
    teacher = _final_states(job)

    def example(epoch: int, window: int) -> tuple[Tensor, Tensor]:
        if epoch >= recipe.varied_epochs:
            return windows[window], teacher[window]
        saved = job.folder.load(_varied_piece(epoch, window))
        return saved["ids"].to(job.device), saved["hidden"].to(job.device)

    def backward(turn: int) -> float:
        (ids, wanted), head = example(turn // len(windows), order[turn]), job.head
        if chances is not None:
            head = distill.sample_vocabulary(head, chances, ids, job.generator("vocabulary", turn))
        return distill.kl_backward(head, final_hidden(job.model, ids), wanted)

    tuner = tuning.Tuner(rated, len(order), recipe.momentum, job.team)
    done = _restore(job, tuner) if job.has(_CHECKPOINT) else 0
    saved_at = time.monotonic()
    for turns in job.progress.track(tuner.steps(1, done), "Distilling"):
        tuner.step(turns, backward)
        if job.team.leads and time.monotonic() - saved_at >= _CHECKPOINT_SECONDS:
            job.folder.save(_CHECKPOINT, {"done": torch.tensor(turns.stop), **tuner.state()})
            saved_at = time.monotonic()


def _varied_piece(epoch: int, window: int) -> str:
    return f"varied-{epoch}/{window}"


def _final_states(job: Job) -> Stream:
    return Stream(job, "final-states", len(job.first_windows(job.recipe.distill_samples)))


def _restore(job: Job, tuner: tuning.Tuner) -> int:
    state: Tensors = job.folder.load(_CHECKPOINT)
    done = int(state.pop("done"))
    tuner.restore(state)
    return done
