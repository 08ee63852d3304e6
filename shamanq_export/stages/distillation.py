"""Record the teacher's final states while it is whole, and later distil the student on them."""

import time

import torch
from torch import Tensor

from ..method import distill, tuning, variation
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
        return hidden

    _final_states(job).fill(record, "Recording the teacher")
    sums = {"moment": job.team.sum(moment), "frequencies": job.team.sum(frequencies)}
    job.save(TABLE_STATISTICS, sums)
    _record_varied(job, windows, sums["frequencies"])
    job.save(_RECORDED, {})


def _record_varied(job: Job, windows: Tensor, frequencies: Tensor) -> None:
    count, chance, states = job.recipe.varied_windows, job.recipe.rename_chance, _final_states(job)
    sources = tuning.shuffled(len(windows), -(-count // len(windows)), job.generator("sources"))
    # A model that was given a start token in every window needs it there.
    keep_first = bool((windows[:, 0] == windows[0, 0]).all())
    missing = [turn for turn in job.team.share(range(count)) if not job.folder.has(_varied(turn))]
    for turn in job.progress.track(missing, "Varying the text") if missing else ():
        source, generator = sources[turn], job.generator(_varied(turn))
        hidden, ids = states[source], windows[source]
        ids = variation.renamed(job.head, hidden, ids, frequencies, chance, generator)
        ids = variation.rotated(ids, generator, keep_first=keep_first)
        job.folder.save(_varied(turn), {"ids": ids, "hidden": final_hidden(job.model, ids)})
    job.team.wait()


def distil(job: Job) -> None:
    recipe, windows = job.recipe, job.first_windows(job.recipe.distill_samples)
    rated = tuning.factor_rates(job.model, recipe.distill_sign_rate, recipe.distill_scale_rate)
    if recipe.tune_vectors:
        # The head gives the teacher's logits too, so its bias must stay.
        vectors = [p for p in tuning.vectors_of(job.model) if p is not job.head.bias]
        rated += tuning.plain_rates(vectors, recipe.distill_scale_rate, relative=job.relative)
    if not recipe.distils or not any(item.rate for item in rated):
        return
    chances = None
    if 0 < recipe.distill_vocabulary < len(job.head.weight):
        frequencies = job.folder.load(TABLE_STATISTICS)["frequencies"].to(job.device)
        chances = distill.inclusion_chances(frequencies, recipe.distill_vocabulary)
    order = tuning.shuffled(len(windows), recipe.distill_epochs, job.generator("order"))
    teacher = _final_states(job)

    def example(turn: int) -> tuple[Tensor, Tensor]:
        if turn >= recipe.varied_windows:
            window = order[turn - recipe.varied_windows]
            return windows[window], teacher[window]
        saved = job.folder.load(_varied(turn))
        return saved["ids"].to(job.device), saved["hidden"].to(job.device)

    def backward(turn: int) -> float:
        (ids, wanted), head = example(turn), job.head
        if chances is not None:
            head = distill.sample_vocabulary(head, chances, ids, job.generator("vocabulary", turn))
        return distill.kl_backward(head, final_hidden(job.model, ids), wanted)

    tuner = tuning.Tuner(rated, recipe.varied_windows + len(order), recipe.momentum, job.team)
    done = _restore(job, tuner) if job.has(_CHECKPOINT) else 0
    saved_at = time.monotonic()
    for turns in job.progress.track(tuner.steps(1, done), "Distilling"):
        tuner.step(turns, backward)
        if job.team.leads and time.monotonic() - saved_at >= _CHECKPOINT_SECONDS:
            job.folder.save(_CHECKPOINT, {"done": torch.tensor(turns.stop), **tuner.state()})
            saved_at = time.monotonic()


def _varied(turn: int) -> str:
    return f"varied/{turn}"


def _final_states(job: Job) -> Stream:
    return Stream(job, "final-states", len(job.first_windows(job.recipe.distill_samples)))


def _restore(job: Job, tuner: tuning.Tuner) -> int:
    state: Tensors = job.folder.load(_CHECKPOINT)
    done = int(state.pop("done"))
    tuner.restore(state)
    return done
