"""What every engine offers."""

from collections.abc import Sequence
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

Backend = Literal["auto", "cpu", "triton", "reference"]
Logits = NDArray[np.float32]


class Engine(Protocol):
    backend: str
    target: str  # the instruction set or the device
    threads: int
    context: int

    def forward(self, ids: Sequence[int], start: int, scored: int = 1) -> Logits:
        """Keep the first `start` cached tokens, and run `ids` after them.

        Returns [scored, vocabulary], for the last `scored` of the ids.
        """
        ...
