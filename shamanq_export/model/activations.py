"""Tensors of many sequences that wait on disk. Every attempt at a run computes them anew."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .tracing import SharedTensors


@dataclass(frozen=True, slots=True)
class Activations:
    """One [tokens, d] tensor for each sequence, by its index. They are read back in FP32."""

    folder: Path
    device: torch.device
    dtype: torch.dtype = torch.float32  # on disk

    def __getitem__(self, index: int) -> Tensor:
        stored = torch.from_numpy(np.load(self.folder / f"{index}.npy"))
        return stored.view(self.dtype).to(self.device).float()

    def __setitem__(self, index: int, hidden: Tensor) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        stored = hidden.to(self.dtype).cpu().contiguous()
        np.save(self.folder / f"{index}.npy", stored.view(torch.uint8).numpy())  # NumPy lacks BF16


@dataclass(frozen=True, slots=True)
class StoredSharedTensors:
    """What earlier blocks have handed on for each sequence. Most models hand on nothing."""

    folder: Path
    device: torch.device

    def __getitem__(self, index: int) -> SharedTensors:
        path = self._path(index)
        saved = torch.load(path) if path.exists() else {}
        return {
            key: tuple(tensor.to(self.device) for tensor in tensors)
            for key, tensors in saved.items()
        }

    def __setitem__(self, index: int, shared: SharedTensors) -> None:
        if shared:
            on_host = {key: [tensor.cpu() for tensor in tensors] for key, tensors in shared.items()}
            torch.save(on_host, self._path(index))
        else:
            self._path(index).unlink(missing_ok=True)

    def _path(self, index: int) -> Path:
        return self.folder / f"{index}-shared.pt"
