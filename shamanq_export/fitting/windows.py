"""Cut a run's windows, and measure what the teacher predicts on them."""

import torch
from torch import Tensor

from ..data.calibration import Calibration
from ..method.head import Head, token_frequencies
from ..models.replay import final_hidden
from ..models.teacher import Model, Tokenizer
from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.folder import HELD_OUT, TABLE_STATISTICS, WINDOWS, RunFolder
from ..runs.tensor_files import Tensors
from ..runs.text import save_corpora
from ..seeds import generator_for

_FREQUENCY_TOKENS = 8192


def prepare_windows(
    calibration: Calibration,
    teacher: Model,
    tokenizer: Tokenizer,
    head: Head,
    folder: RunFolder,
    group: ProcessGroup,
    progress: Progress,
) -> Tensor:
    """Save what the folder lacks, and return the samples."""

    def cut() -> Tensor:
        save_corpora(folder, calibration.corpora)
        if not folder.has(WINDOWS):
            folder.save(WINDOWS, {"ids": calibration.samples(teacher, tokenizer, progress)})
        samples = folder.load(WINDOWS)["ids"]
        if not folder.has(HELD_OUT):
            held_out = calibration.held_out(samples, teacher, tokenizer, progress)
            folder.save(HELD_OUT, {"ids": held_out})
        return samples

    samples = group.led(cut)
    if not group.led(lambda: folder.has(TABLE_STATISTICS)):
        sums = _table_statistics(teacher, head, samples, calibration.recipe.seed, group, progress)
        group.led(lambda: folder.save(TABLE_STATISTICS, sums))
    return samples


def _table_statistics(
    teacher: Model, head: Head, samples: Tensor, seed: int, group: ProcessGroup, progress: Progress
) -> Tensors:
    """The second moment of the head's input, and how often each token is predicted."""
    vocabulary, width = head.weight.shape
    moment, frequencies = head.weight.new_zeros(width, width), head.weight.new_zeros(vocabulary)
    for window in progress.track(group.share(range(len(samples))), "Reading the samples"):
        hidden = final_hidden(teacher, samples[window])
        moment.addmm_(hidden.T, hidden, alpha=1 / samples.numel())
        order = torch.randperm(len(hidden), generator=generator_for(seed, "frequencies", window))
        picked = hidden[order[: -(-_FREQUENCY_TOKENS // len(samples))]]
        frequencies.add_(token_frequencies(head, picked) / len(samples))
    return {"moment": group.sum(moment), "frequencies": group.sum(frequencies)}
