"""Rotary frequencies, with the scalings that do not depend on the length of the text."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Frequencies = NDArray[np.float64]
_Settings = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Rope:
    frequencies: tuple[float, ...]
    gain: float


def rope_of(config: dict[str, Any], head_size: int, layer_type: str) -> Rope | None:
    """None where the config asks for a kind that we lack."""
    given = config.get("rope_parameters") or config.get("rope_scaling") or {}
    settings = {
        "rope_theta": config.get("rope_theta", 10000.0),
        "partial_rotary_factor": config.get("partial_rotary_factor") or 1,
        "original_max_position_embeddings": config["max_position_embeddings"],
    } | {key: value for key, value in given.get(layer_type, given).items() if value is not None}
    scaling = _SCALINGS.get(settings.get("rope_type") or settings.get("type") or "default")
    if scaling is None or settings["partial_rotary_factor"] != 1:
        return None
    if "factor" not in settings:
        trained = settings["original_max_position_embeddings"]
        settings["factor"] = config["max_position_embeddings"] / trained
    plain = float(settings["rope_theta"]) ** -(np.arange(0, head_size, 2) / head_size)
    frequencies, gain = scaling(plain, settings)
    return Rope(tuple(frequencies.tolist()), float(gain))


def _llama3(plain: _Frequencies, settings: _Settings) -> tuple[_Frequencies, float]:
    turns = settings["original_max_position_embeddings"] * plain / (2 * math.pi)
    low, high = settings["low_freq_factor"], settings["high_freq_factor"]
    kept = np.clip((turns - low) / (high - low), 0, 1)
    return plain * (kept + (1 - kept) / settings["factor"]), 1.0


def _yarn(plain: _Frequencies, settings: _Settings) -> tuple[_Frequencies, float]:
    factor, trained = settings["factor"], settings["original_max_position_embeddings"]

    def pair_with(turns: float) -> float:
        """The index of the pair that turns this often over the trained context."""
        return len(plain) * math.log(trained / (2 * math.pi * turns), settings["rope_theta"])

    def gain_with(weight: float) -> float:
        return 1 + 0.1 * weight * math.log(max(factor, 1))

    low, high = pair_with(settings.get("beta_fast", 32)), pair_with(settings.get("beta_slow", 1))
    if settings.get("truncate", True):
        low, high = math.floor(low), math.ceil(high)
    low, high = max(low, 0), min(high, 2 * len(plain) - 1)
    slowed = np.clip((np.arange(len(plain)) - low) / (high - low or 0.001), 0, 1)
    gain = gain_with(1)
    if settings.get("mscale") and settings.get("mscale_all_dim"):
        gain = gain_with(settings["mscale"]) / gain_with(settings["mscale_all_dim"])
    return plain * (1 - slowed + slowed / factor), settings.get("attention_factor", gain)


_SCALINGS: dict[str, Callable[[_Frequencies, _Settings], tuple[_Frequencies, float]]] = {
    "default": lambda plain, _: (plain, 1.0),
    "linear": lambda plain, settings: (plain / settings["factor"], 1.0),
    "llama3": _llama3,
    "yarn": _yarn,
}
