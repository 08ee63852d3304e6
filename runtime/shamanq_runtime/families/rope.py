"""RoPE's frequencies under each kind of scaling, and the context that they allow."""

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
    frequencies: tuple[float, ...]  # with fewer than half a head's size, the rest is not rotated
    gain: float
    long_frequencies: tuple[float, ...] = ()  # LongRoPE's, for texts longer than `switch_of`


_WITH_PARTIAL_ROPE = ("glm4_moe", "phi3", "qwen3_5_text", "qwen3_5_moe_text")


def rope_of(config: dict[str, Any], head_size: int, layer_type: str) -> Rope | None:
    """Return a block's RoPE, or None if the config asks for a kind that our engines lack."""
    settings = _settings(config, layer_type)
    kind = settings["rope_type"]
    share = settings["partial_rotary_factor"]
    size = head_size if kind == "proportional" else int(head_size * share)
    if size != head_size and config["model_type"] not in _WITH_PARTIAL_ROPE:
        return None
    plain = float(settings["rope_theta"]) ** -(np.arange(0, size, 2) / size)
    if kind == "proportional":
        plain[int(share * head_size // 2) :] = 0
        return Rope(tuple((plain / settings.get("factor", 1)).tolist()), 1.0)
    trained = settings["original_max_position_embeddings"]
    settings.setdefault("factor", config["max_position_embeddings"] / trained)
    if kind == "longrope":
        short, long = (tuple(plain / settings[f"{text}_factor"]) for text in ("short", "long"))
        gain = math.sqrt(1 + math.log(max(settings["factor"], 1), trained))
        return Rope(short, settings.get("attention_factor", gain), long)
    if kind not in _SCALINGS:
        return None
    frequencies, gain = _SCALINGS[kind](plain, settings)
    return Rope(tuple(frequencies.tolist()), float(gain))


def switch_of(config: dict[str, Any]) -> int | None:
    """Return the length beyond which a text gets other frequencies, if there is one."""
    for settings in _all_settings(config):
        if settings["rope_type"] == "longrope":
            return int(settings["original_max_position_embeddings"])
        if settings["rope_type"] == "dynamic":
            return int(config["max_position_embeddings"])
    return None


def stretched_context(config: dict[str, Any]) -> int:
    """Return the context with YaRN or dynamic scaling. Users add those and leave the length."""
    lengths = [
        settings.get("factor", 1) * settings["original_max_position_embeddings"]
        for settings in _all_settings(config)
        if settings["rope_type"] in ("yarn", "dynamic")
    ]
    return int(max([config["max_position_embeddings"], *lengths]))


def _all_settings(config: dict[str, Any]) -> list[_Settings]:
    kinds = config.get("layer_types") or ["full_attention"]
    return [_settings(config, kind) for kind in dict.fromkeys(kinds)]


def _settings(config: dict[str, Any], layer_type: str) -> _Settings:
    stated = config.get("rope_parameters") or config.get("rope_scaling") or {}
    stated = stated.get(layer_type, stated) or {}
    stated = {key: value for key, value in stated.items() if value is not None}
    trained = config.get("original_max_position_embeddings")
    return {
        "rope_theta": config.get("rope_theta", 10000.0),
        "rope_type": stated.get("type", "default"),
        "partial_rotary_factor": config.get("partial_rotary_factor") or 1,
        "original_max_position_embeddings": trained or config.get("max_position_embeddings"),
    } | stated


def _llama3(plain: _Frequencies, settings: _Settings) -> tuple[_Frequencies, float]:
    turns = settings["original_max_position_embeddings"] * plain / (2 * math.pi)
    low = settings["low_freq_factor"]
    high = settings["high_freq_factor"]
    kept = np.clip((turns - low) / (high - low), 0, 1)
    return plain * (kept + (1 - kept) / settings["factor"]), 1.0


def _yarn(plain: _Frequencies, settings: _Settings) -> tuple[_Frequencies, float]:
    factor = settings["factor"]
    trained = settings["original_max_position_embeddings"]

    def pair_with(turns: float) -> float:
        """Return the index of the pair that rotates so many times over the trained context."""
        return len(plain) * math.log(trained / (2 * math.pi * turns), settings["rope_theta"])

    def gain_with(weight: float) -> float:
        return 1 + 0.1 * weight * math.log(max(factor, 1))

    low = pair_with(settings.get("beta_fast", 32))
    high = pair_with(settings.get("beta_slow", 1))
    if settings.get("truncate", True):
        low = math.floor(low)
        high = math.ceil(high)
    low = max(low, 0)
    high = min(high, 2 * len(plain) - 1)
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
