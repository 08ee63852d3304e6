"""Save the student whenever it is the best so far, and delete those that are outdone."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..model.origin import Model
from ..model.student import block_state, errors_in, non_block_state
from ..run.folder import TRAINING, StoredStudent
from ..run.workspace import Workspace
from .optimizer import is_sharded


class StudentSaver:
    def __init__(self, workspace: Workspace) -> None:
        self._fitted = workspace.student
        self._structure = workspace.structure
        self._group = workspace.group

    def student_at(self, sequences: int) -> StoredStudent:
        """Return the files of the student that was trained on so many sequences."""
        return replace(self._fitted, trained_sequences=sequences)

    def save(self, student: Model, sequences: int) -> None:
        """Every process must call this, since sharded latents are gathered."""
        stored = self.student_at(sequences)
        for index, name in enumerate(self._structure.blocks):
            errors = errors_in(self._fitted.load_block(index)) if self._group.is_rank_zero else {}
            state = block_state(student.get_submodule(name), errors)
            state = {key: _gathered(tensor) for key, tensor in state.items()}
            self._group.on_rank_zero(partial(stored.save_block, index, state))
        others = non_block_state(student, self._structure)
        self._group.on_rank_zero(partial(stored.folder.save, stored.non_block_file, others))

    def keep_only(self, sequence_counts: Iterable[int]) -> None:
        folder = self._fitted.folder
        kept = {self.student_at(count).directory for count in sequence_counts}

        def discard_others() -> None:
            for path in (folder.path / TRAINING).glob("student-*"):
                directory = f"{TRAINING}/{path.name}"
                if directory not in kept:
                    folder.discard(directory)

        self._group.on_rank_zero(discard_others)


def _gathered(tensor: Any) -> Tensor:
    whole: Tensor = tensor.full_tensor() if is_sharded(tensor) else tensor
    return whole
