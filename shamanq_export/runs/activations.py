"""Hidden states that are too many for memory. Every attempt at a run computes them anew."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True, slots=True)
class Activations:
    folder: Path
    device: torch.device
    dtype: torch.dtype = torch.float32  # on disk

    def __getitem__(self, window: int) -> Tensor:
        """[tokens, d]"""
        stored = torch.from_numpy(np.load(self.folder / f"{window}.npy"))
        return stored.view(self.dtype).to(self.device).float()

    def __setitem__(self, window: int, hidden: Tensor) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        np.save(
            self.folder / f"{window}.npy",
            hidden.to(self.dtype).cpu().contiguous().view(torch.uint8).numpy(),
        )

    def shared_file(self, window: int) -> Path:
        """For what earlier blocks hand on beside the states."""
        return self.folder / f"{window}-shared.pt"
