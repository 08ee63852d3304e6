"""Granite: Llama with a multiplier on the embedding, the attention, each update and the logits."""

from dataclasses import replace
from typing import Any

from . import llama
from .architecture import Architecture, Config, Mlp, UnsupportedError


def describe(config: Config, **changes: Any) -> Architecture:
    return replace(
        llama.describe(config, scale=config["attention_multiplier"], **changes),
        embedding_scale=config["embedding_multiplier"],
        update_scale=config["residual_multiplier"],
        logit_scale=1 / config["logits_scaling"],
    )


def describe_granite4(config: Config) -> Architecture:
    """Describe a dense Granite 4. Its hybrids and mixtures go to the torch engine."""
    if config["num_local_experts"] or {*llama.kinds_of(config)} - {"attention", "full_attention"}:
        raise UnsupportedError("Granite's Mamba layers and experts")
    rope_changes = {} if config["position_embedding_type"] == "rope" else {"rope": None}
    mlp = Mlp(up=("shared_mlp.input_linear",), down="shared_mlp.output_linear")
    return describe(config, **rope_changes).with_blocks(lambda _, block: replace(block, mlp=mlp))
