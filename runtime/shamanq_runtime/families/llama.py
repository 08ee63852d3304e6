"""Llama, and the families that differ from it in a detail."""

from dataclasses import replace
from typing import Any

from .architecture import Architecture, BlockPlan, Config, UnsupportedError
from .rope import rope_of


def describe(config: Config, activation_key: str = "hidden_act", **of_blocks: Any) -> Architecture:
    """`of_blocks` changes fields of every block."""
    heads = config["num_attention_heads"]
    head_size = config.get("head_dim") or config["hidden_size"] // heads
    kinds = config.get("layer_types") or ["full_attention"] * config["num_hidden_layers"]
    ropes = {kind: rope_of(config, head_size, kind) for kind in set(kinds)}
    if None in ropes.values():
        raise UnsupportedError("this kind of RoPE")
    blocks = (
        BlockPlan(
            prefix=f"model.layers.{index}",
            qkv=("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
            out="self_attn.o_proj",
            up=("mlp.gate_proj", "mlp.up_proj"),
            down="mlp.down_proj",
            attention_norm="input_layernorm",
            mlp_norm="post_attention_layernorm",
            attention_scale=head_size**-0.5,
            window=config["sliding_window"] if kind == "sliding_attention" else 0,
            rope=ropes[kind],
        )
        for index, kind in enumerate(kinds)
    )
    return Architecture(
        hidden=config["hidden_size"],
        heads=heads,
        kv_heads=config.get("num_key_value_heads") or heads,
        head_size=head_size,
        activation=config[activation_key],
        gated=True,
        centered_norm=False,
        norm_epsilon=config["rms_norm_eps"],
        embedding="model.embed_tokens",
        blocks=tuple(replace(block, **of_blocks) for block in blocks),
        final_norm="model.norm",
    )


def describe_qwen3(config: Config) -> Architecture:
    return describe(config, q_norm="self_attn.q_norm", k_norm="self_attn.k_norm")


def describe_mistral(config: Config) -> Architecture:
    return describe(config, window=config.get("sliding_window") or 0)


def describe_phi3(config: Config) -> Architecture:
    window = config.get("sliding_window") or 0
    return describe(config, window=window, qkv=("self_attn.qkv_proj",), up=("mlp.gate_up_proj",))
