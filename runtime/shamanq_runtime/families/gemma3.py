"""Gemma 3 text: Llama with norms on both sides of each half of a block."""

from dataclasses import replace

from . import llama
from .architecture import Architecture, Config, UnsupportedError


def describe(config: Config) -> Architecture:
    for key in ("attn_logit_softcapping", "final_logit_softcapping", "use_bidirectional_attention"):
        if config.get(key):
            raise UnsupportedError(key)
    base = llama.describe(
        config,
        "hidden_activation",
        q_norm="self_attn.q_norm",
        k_norm="self_attn.k_norm",
        attention_out_norm="post_attention_layernorm",
        mlp_norm="pre_feedforward_layernorm",
        mlp_out_norm="post_feedforward_layernorm",
        attention_scale=config["query_pre_attn_scalar"] ** -0.5,
    )
    return replace(base, norm_offset=1.0, embedding_scale=base.hidden**0.5)
