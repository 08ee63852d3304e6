"""LFM2: most blocks mix by a short convolution between two gates."""

from dataclasses import replace

from . import llama
from .architecture import Architecture, BlockPlan, Config, Mlp
from .recurrent import ShortConvolution


def describe(config: Config) -> Architecture:
    attention = llama.attention(
        config,
        "full_attention",
        out="self_attn.out_proj",
        q_norm="self_attn.q_layernorm",
        k_norm="self_attn.k_layernorm",
    )
    convolution = ShortConvolution(
        inputs=("conv.in_proj",),
        out="conv.out_proj",
        convolution="conv.conv",
        taps=config["conv_L_cache"],
        channels=config["hidden_size"],
    )
    blocks = (
        BlockPlan(
            prefix=f"model.layers.{index}",
            mixer=convolution if kind == "conv" else attention,
            mlp=Mlp(up=("feed_forward.w1", "feed_forward.w3"), down="feed_forward.w2"),
            mixer_norm="operator_norm",
            feed_norm="ffn_norm",
        )
        for index, kind in enumerate(config["layer_types"])
    )
    return Architecture(
        hidden=config["hidden_size"],
        activation="silu",
        gated=True,
        centered_norm=False,
        norm_epsilon=config["norm_eps"],
        embedding="model.embed_tokens",
        blocks=tuple(blocks),
        final_norm="model.embedding_norm",
    )


def describe_moe(config: Config) -> Architecture:
    chosen = config["num_experts_per_tok"]
    experts = replace(
        llama.experts_at("feed_forward.experts", "feed_forward.gate", chosen),
        is_sigmoid=True,
        choice_bias="feed_forward.expert_bias" if config["use_expert_bias"] else None,
        normalizes=config["norm_topk_prob"],
        scale=config["routed_scaling_factor"],
    )

    def sparse(index: int, block: BlockPlan) -> BlockPlan:
        is_dense = index < config["num_dense_layers"]
        return block if is_dense else replace(block, mlp=None, experts=experts)

    return describe(config).with_blocks(sparse)
