"""How a model's final hidden states become one embedding, as sentence-transformers defines it."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from shamanq_formats import ManifestError

POOLING_ASSET = "pooling.json"
MODES = "cls", "max", "mean", "mean_sqrt_len_tokens", "weightedmean", "lasttoken"


@dataclass(frozen=True, slots=True, kw_only=True)
class Pooling:
    modes: list[str]  # their vectors are put end to end
    normalizes: bool
    most_tokens: int | None = None
    prefix: str = ""  # the model's default prompt, which stands before every text

    def as_asset(self) -> dict[str, str]:
        return {POOLING_ASSET: json.dumps(asdict(self))}


def pooling_of(assets: Mapping[str, str]) -> Pooling | None:
    """Return None if the model declares none."""
    if POOLING_ASSET not in assets:
        return None
    try:
        pooling = Pooling(**json.loads(assets[POOLING_ASSET]))
        has_modes = bool(pooling.modes) and all(mode in MODES for mode in pooling.modes)
        if has_modes and isinstance(pooling.prefix, str) and int(pooling.most_tokens or 1) > 0:
            return pooling
    except (TypeError, ValueError):
        pass
    raise ManifestError(f"The file's {POOLING_ASSET} is invalid. Pack it again.")


class Pool:
    """Takes in a text's states part by part, so that a long text's are never held together."""

    def __init__(self) -> None:
        self.tokens = 0

    def add(self, states: NDArray[np.float32]) -> None:
        if not self.tokens:
            self._first = states[0].copy()
            self._largest = states[0].copy()
            self._sum = np.zeros(states.shape[1])
            self._sum_by_position = np.zeros(states.shape[1])
        positions = np.arange(1.0, len(states) + 1) + self.tokens
        self._last = states[-1].copy()
        self._largest = np.maximum(self._largest, states.max(axis=0))
        self._sum += states.sum(axis=0, dtype=np.float64)
        self._sum_by_position += np.einsum("t,th->h", positions, states)
        self.tokens += len(states)

    def vector(self, modes: list[str]) -> NDArray[np.float32]:
        tokens = self.tokens
        by_mode = {
            "cls": self._first,
            "max": self._largest,
            "mean": self._sum / tokens,
            "mean_sqrt_len_tokens": self._sum / tokens**0.5,
            "weightedmean": self._sum_by_position / (tokens * (tokens + 1) / 2),
            "lasttoken": self._last,
        }
        return np.concatenate([by_mode[mode] for mode in modes]).astype(np.float32)
