"""Rotary frequencies, and how long a text they serve."""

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
    frequencies: tuple[float, ...]  # if fewer than half a head, the rest of it does not turn
    gain: float
    long_frequencies: tuple[float, ...] = ()  # for all of a text that is longer than the switch


_TURNS_PARTLY = ("phi3", "qwen3_5_text", "qwen3_5_moe_text")


def rope_of(config: dict[str, Any], head_size: int, layer_type: str) -> Rope | None:
    """None where the config asks for a kind that we lack."""
    settings = _settings(config, layer_type)
    kind, share = settings["rope_type"], settings["partial_rotary_factor"]
    size = head_size if kind == "proportional" else int(head_size * share)
    if size != head_size and config["model_type"] not in _TURNS_PARTLY:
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
    """The length beyond which a text gets other frequencies, if there is one."""
    for settings in _all_settings(config):
        if settings["rope_type"] == "longrope":
            return int(settings["original_max_position_embeddings"])
        if settings["rope_type"] == "dynamic":
            return int(config["max_position_embeddings"])
    return None


def stretched_context(config: dict[str, Any]) -> int:
    """Users add YaRN or dynamic scaling to a config, and leave its length as it was."""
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
    given = config.get("rope_parameters") or config.get("rope_scaling") or {}
    given = {k: v for k, v in (given.get(layer_type, given) or {}).items() if v is not None}
    trained = config.get("original_max_position_embeddings")
    return {
        "rope_theta": config.get("rope_theta", 10000.0),
        "rope_type": given.get("type", "default"),
        "partial_rotary_factor": config.get("partial_rotary_factor") or 1,
        "original_max_position_embeddings": trained or config.get("max_position_embeddings"),
    } | given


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
