"""Record the teacher's final states while it is whole, and later distil the student on them."""

import time

import torch

from ..method import distill, tuning
from ..method.head import token_frequencies
from ..models.replay import final_hidden
from ..run_folder import TABLE_STATISTICS, Tensors
from .job import Job

_FREQUENCY_TOKENS = 2048
_CHECKPOINT = "distillation"
_CHECKPOINT_SECONDS = 600.0


def record_teacher(job: Job) -> None:
    """Save each window's input to the head, and what `pack` needs to round the tables well."""
    if job.folder.has(TABLE_STATISTICS):
        return
    windows = job.first_windows(job.recipe.distill_samples)
    width = job.head.weight.shape[1]
    moment = torch.zeros(width, width, device=job.device)
    generator, picked = job.generator("frequencies"), []
    for index, ids in enumerate(job.progress.track(list(windows), "Recording the teacher")):
        hidden = final_hidden(job.model, ids)
        job.folder.save(f"teacher/{index}", {"hidden": hidden})
        moment += hidden.T @ hidden / windows.numel()
        order = torch.randperm(len(ids), generator=generator)
        picked.append(hidden[order[: -(-_FREQUENCY_TOKENS // len(windows))]])
    frequencies = token_frequencies(job.head, torch.cat(picked))
    job.folder.save(TABLE_STATISTICS, {"moment": moment, "frequencies": frequencies})


def distil(job: Job) -> None:
    recipe, windows = job.recipe, job.first_windows(job.recipe.distill_samples)
    rated = tuning.factor_rates(job.model, recipe.distill_sign_rate, recipe.distill_scale_rate)
    if recipe.tune_vectors:
        # The head gives the teacher's logits too, so its bias must stay.
        vectors = [p for p in tuning.vectors_of(job.model) if p is not job.head.bias]
        rated += tuning.plain_rates(vectors, recipe.distill_scale_rate, relative=job.relative)
    rated = [item for item in rated if item.rate > 0]
    if not recipe.distill_epochs or not rated:
        return
    chances = None
    if 0 < recipe.distill_vocabulary < len(job.head.weight):
        frequencies = job.folder.load(TABLE_STATISTICS)["frequencies"].to(job.device)
        chances = distill.inclusion_chances(frequencies, recipe.distill_vocabulary)

    def backward(window: int) -> float:
        ids, head = windows[window], job.head
        if chances is not None:
            head = distill.sample_vocabulary(head, chances, ids, job.generator("vocabulary", step))
        teacher = job.folder.load(f"teacher/{window}")["hidden"].to(job.device)
        return distill.kl_backward(head, final_hidden(job.model, ids), teacher)

    batches = tuning.shuffled_batches(
        len(windows), recipe.distill_epochs, 1, job.generator("order")
    )
    tuner = tuning.Tuner(rated, len(batches), recipe.momentum)
    first = _restore(job, tuner) if job.folder.has(_CHECKPOINT) else 0
    saved_at = time.monotonic()
    for step in job.progress.track(range(first, len(batches)), "Distilling"):
        tuner.step(step, batches[step], backward)
        if time.monotonic() - saved_at >= _CHECKPOINT_SECONDS:
            job.folder.save(_CHECKPOINT, {"done": torch.tensor(step + 1), **tuner.state()})
            saved_at = time.monotonic()


def _restore(job: Job, tuner: tuning.Tuner) -> int:
    state: Tensors = job.folder.load(_CHECKPOINT)
    done = int(state.pop("done"))
    tuner.restore(state)
    return done
