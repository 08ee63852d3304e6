"""The fields of a generation config that change what transformers' `generate` draws."""

from collections.abc import Mapping
from typing import Any

# The fields that our sampler lacks, each with its neutral value. An empty value is neutral too.
_LACKING: dict[str, Any] = dict.fromkeys(
    ("num_beams", "num_beam_groups", "typical_p", "encoder_repetition_penalty", "guidance_scale"), 1
)
_LACKING |= dict.fromkeys(
    [
        "min_length",
        "min_new_tokens",
        "stop_strings",
        "top_h",
        "epsilon_cutoff",
        "eta_cutoff",
        "no_repeat_ngram_size",
        "encoder_no_repeat_ngram_size",
        "exponential_decay_length_penalty",
        "begin_suppress_tokens",
        "sequence_bias",
        "token_healing",
        "watermarking_config",
        "penalty_alpha",
        "dola_layers",
        "constraints",
        "force_words_ids",
    ]
)
_FORCED = "forced_bos_token_id", "forced_eos_token_id"  # here 0 is a token


def with_usual_spellings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a generation config in which other servers' ways to say "keep all" are ours."""
    settings = dict(config)
    top_k = settings.get("top_k")
    if isinstance(top_k, int | float) and float(top_k).is_integer():
        settings["top_k"] = max(int(top_k), 0)
    top_p = settings.get("top_p")
    if isinstance(top_p, int | float):
        settings["top_p"] = min(top_p, 1)
    return settings


def suppressed_tokens(config: Mapping[str, Any], ends: frozenset[int]) -> set[Any]:
    """Return the tokens that are never drawn. As in transformers, an end token is no bad word."""
    words = [word for word in _listed(config.get("bad_words_ids")) if len(_listed(word)) == 1]
    single = {word[0] for word in words if isinstance(word[0], int)} - ends
    return single | {row for row in _listed(config.get("suppress_tokens")) if isinstance(row, int)}


def lacking_settings(config: Mapping[str, Any]) -> list[str]:
    """Return the fields that ask for what the sampler cannot do."""
    lacking = [name for name, idle in _LACKING.items() if config.get(name) and config[name] != idle]
    lacking += [name for name in _FORCED if config.get(name) is not None]
    has_phrases = any(len(_listed(word)) > 1 for word in _listed(config.get("bad_words_ids")))
    if has_phrases:
        lacking.append("bad_words_ids")
    return lacking


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else []
