"""Granite: Llama with a multiplier on the embedding, the attention, each update and the logits."""

from dataclasses import replace
from typing import Any

from . import llama
from .architecture import Architecture, BlockPlan, Config, Mlp
from .recurrent import Mamba, mamba_at


def describe(config: Config, **changes: Any) -> Architecture:
    return replace(
        llama.describe(config, scale=config["attention_multiplier"], **changes),
        embedding_scale=config["embedding_multiplier"],
        update_scale=config["residual_multiplier"],
        logit_scale=1 / config["logits_scaling"],
    )


def describe_moe(config: Config, **changes: Any) -> Architecture:
    """A block has experts, a shared MLP, or both."""
    mlp = None
    if config.get("shared_intermediate_size"):
        mlp = Mlp(up=("shared_mlp.input_linear",), down="shared_mlp.output_linear")
    experts = None
    if config["num_local_experts"]:
        chosen = config["num_experts_per_tok"]
        experts = llama.experts_at("block_sparse_moe.experts", "block_sparse_moe.router", chosen)
    dense = describe(config, **changes)
    return dense.with_blocks(lambda _, block: replace(block, mlp=mlp, experts=experts))


def describe_hybrid(config: Config) -> Architecture:
    """Describe Granite 4, in which most blocks may be Mamba-2."""
    kinds = llama.kinds_of(config)

    def mixed(index: int, block: BlockPlan) -> BlockPlan:
        attends = kinds[index] in ("attention", "full_attention")
        return block if attends else replace(block, mixer=_mamba(config))

    rope_changes = {} if config["position_embedding_type"] == "rope" else {"rope": None}
    return describe_moe(config, **rope_changes).with_blocks(mixed)


def _mamba(config: Config) -> Mamba:
    heads = config["mamba_n_heads"]
    return mamba_at(
        "mamba",
        activation=config["hidden_act"],
        step_limits=config.get("time_step_limit"),
        key_heads=config["mamba_n_groups"],
        value_heads=heads,
        key_size=config["mamba_d_state"],
        value_size=config["mamba_expand"] * config["hidden_size"] // heads,
        taps=config["mamba_d_conv"],
    )
