"""The last windows are the student's own writing, so it learns to get out of its own mistakes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

import torch

from ..data.sampling import Sampler
from ..data.stream import Window, sampled_supply
from ..processes import ProcessGroup
from ..progress import Progress
from ..runs.folder import TRAINING, RunFolder
from .sharding import Trunk

_FILE = f"{TRAINING}/own-samples"  # kept, since a run that goes on may have a later student


def own_windows(
    student: Trunk,
    sampler: Sampler,
    numbers: range,
    start: int,
    seed: int,
    folder: RunFolder,
    group: ProcessGroup,
    progress: Progress,
) -> Iterator[Window]:
    """Nothing is sampled until the first is asked for."""
    if not group.on_rank_zero(lambda: folder.has(_FILE)):
        progress.note("The student writes the text of its last steps.")
        own = replace(sampler, model=student.model, drops_loops=False)
        windows = sampled_supply(own, len(numbers), seed + 1, group).windows(0)
        ids = torch.stack(list(islice(windows, len(numbers))))
        group.on_rank_zero(partial(folder.save, _FILE, {"ids": ids}))
    ids = folder.load(_FILE)["ids"]
    for number in range(max(start, numbers.start), numbers.stop):
        yield Window(ids[number - numbers.start], number, varied=False)
