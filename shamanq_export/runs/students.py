"""A student with its latents, in the run folder: the fitted one, or the best trained one."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor

from .folder import FIT, TRAINING, RunFolder
from .tensor_files import Tensors


@dataclass(frozen=True, slots=True)
class StoredStudent:
    folder: RunFolder
    blocks: int
    trained_windows: int = 0

    @property
    def part(self) -> str:
        return f"{TRAINING}/student-{self.trained_windows}" if self.trained_windows else FIT

    @property
    def ends(self) -> str:
        return f"{self.part}/ends"

    def block(self, index: int) -> str:
        return f"{self.part}/block-{index}"

    def names(self) -> list[str]:
        return [*map(self.block, range(self.blocks)), self.ends]

    def is_whole(self) -> bool:
        return self.folder.has(*self.names())

    def load_block(self, index: int) -> Tensors:
        return self.folder.load(self.block(index))

    def save_block(self, index: int, state: Mapping[str, Tensor]) -> None:
        self.folder.save(self.block(index), state)
