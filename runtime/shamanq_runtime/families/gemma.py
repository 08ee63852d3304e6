"""Gemma's text models: Llama with norms on both sides of each half of a block."""

from dataclasses import replace
from typing import Any

from . import llama
from .architecture import Architecture, Attention, BlockPlan, Config, SideInputs
from .unsupported import UnsupportedError


def describe_gemma3(config: Config) -> Architecture:
    for key in ("attn_logit_softcapping", "use_bidirectional_attention"):
        if config.get(key):
            raise UnsupportedError(key)
    return replace(_common(config, scale=config["query_pre_attn_scalar"] ** -0.5), norm_offset=1.0)


def describe_gemma4(config: Config) -> Architecture:
    if config.get("use_bidirectional_attention") == "all":
        raise UnsupportedError("use_bidirectional_attention")

    def adapted(index: int, block: BlockPlan) -> BlockPlan:
        block = replace(block, mixer=_attention(config, index), stream_scale="layer_scalar")
        if not config.get("enable_moe_block"):
            return block
        experts = replace(
            llama.experts_at("experts", "router.proj", config["top_k_experts"]),
            scales="router.per_expert_scale",
            router_scale="router.scale",
            in_norm="pre_feedforward_layernorm_2",
            out_norm="post_feedforward_layernorm_2",
        )
        mlp = replace(llama.mlp_at("mlp"), out_norm="post_feedforward_layernorm_1")
        return replace(block, mlp=mlp, experts=experts)

    side = SideInputs(
        size=config.get("hidden_size_per_layer_input", 0),
        table="model.embed_tokens_per_layer",
        projection="model.per_layer_model_projection",
        norm="model.per_layer_projection_norm",
        block_gate="per_layer_input_gate",
        block_projection="per_layer_projection",
        block_norm="post_per_layer_input_norm",
    )
    return replace(_common(config).with_blocks(adapted), side_inputs=side if side.size else None)


def _common(config: Config, **changes: Any) -> Architecture:
    def normed(_: int, block: BlockPlan) -> BlockPlan:
        return replace(
            block,
            mixer_out_norm="post_attention_layernorm",
            feed_norm="pre_feedforward_layernorm",
            feed_out_norm="post_feedforward_layernorm",
        )

    base = llama.describe(config, "hidden_activation", **llama.QK_NORMS, **changes)
    cap = float(config.get("final_logit_softcapping") or 0) or None
    return replace(base.with_blocks(normed), embedding_scale=base.hidden**0.5, logit_cap=cap)


def _attention(config: Config, index: int) -> Attention:
    kinds = config["layer_types"]
    overrides = {int(key): override for key, override in (config["per_layer_config"] or {}).items()}
    override = config | overrides.get(index, {})
    full = llama.attention(override, kinds[index], scale=1.0, **llama.QK_NORMS)
    owners = kinds[: len(kinds) - config["num_kv_shared_layers"]]
    if index >= len(owners):
        source = max(place for place, kind in enumerate(owners) if kind == kinds[index])
        return replace(full, inputs=full.inputs[:1], k_norm=None, source=source)
    values_are_keys = config["attention_k_eq_v"] and not full.window
    inputs = full.inputs[:2] if values_are_keys else full.inputs
    return replace(full, inputs=inputs, norms_values=True, values_are_keys=values_are_keys)
