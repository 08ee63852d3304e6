"""Score the student on text that it never learns from, and keep the best one."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..method.distill import mean_kl
from ..method.head import Head
from ..models.structure import Structure
from ..models.student import block_state, ends_state, errors_in
from ..processes import ProcessGroup
from ..runs.activations import Activations
from ..runs.folder import TRAINING
from ..runs.students import StoredStudent
from .sharding import Trunk, gathered


@torch.no_grad()
def held_out_kls(
    student: Trunk,
    heads: tuple[Head, Head],
    windows: Tensor,
    teacher: Activations,
    group: ProcessGroup,
) -> list[float]:
    """Return the KL of each window. The teacher's head comes first."""
    kls = heads[0].weight.new_zeros(len(windows))
    for window, counts in group.rounds(len(windows)):
        hidden = student(windows[window, None])[0]
        if counts:
            kls[window] = mean_kl(heads[0], hidden, teacher[window], heads[1])
    return group.sum(kls).tolist()


@dataclass(frozen=True, slots=True)
class StudentSaver:
    fitted: StoredStudent
    structure: Structure
    group: ProcessGroup

    def at(self, windows: int) -> StoredStudent:
        return replace(self.fitted, trained_windows=windows)

    def save(self, student: Trunk, windows: int) -> None:
        stored = self.at(windows)
        for index, name in enumerate(self.structure.blocks):
            errors = errors_in(self.fitted.load_block(index)) if self.group.is_rank_zero else {}
            state = block_state(student.model.get_submodule(name), errors)
            state = {key: gathered(tensor) for key, tensor in state.items()}
            self.group.on_rank_zero(partial(stored.save_block, index, state))
        ends = ends_state(student.model, self.structure)
        self.group.on_rank_zero(partial(stored.folder.save, stored.ends, ends))

    def keep_only(self, windows: Iterable[int]) -> None:
        folder, kept = self.fitted.folder, {self.at(count).part for count in windows}

        def discard() -> None:
            for path in (folder.path / TRAINING).glob("student-*"):
                if (part := f"{TRAINING}/{path.name}") not in kept:
                    folder.discard(part)

        self.group.on_rank_zero(discard)
