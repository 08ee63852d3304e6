"""Qwen3.5: most blocks are Gated DeltaNets, and the others gate their attention."""

from dataclasses import replace

from . import llama
from .architecture import Architecture, BlockPlan, Config
from .recurrent import DeltaNet


def describe(config: Config) -> Architecture:
    delta_net = DeltaNet(
        inputs=tuple(f"linear_attn.in_proj_{part}" for part in ("qkv", "z", "b", "a")),
        out="linear_attn.out_proj",
        convolution="linear_attn.conv1d",
        log_rate="linear_attn.A_log",
        step_bias="linear_attn.dt_bias",
        norm="linear_attn.norm",
        key_heads=config["linear_num_key_heads"],
        value_heads=config["linear_num_value_heads"],
        key_size=config["linear_key_head_dim"],
        value_size=config["linear_value_head_dim"],
        taps=config["linear_conv_kernel_dim"],
    )

    def mixed(index: int, block: BlockPlan) -> BlockPlan:
        is_recurrent = config["layer_types"][index] == "linear_attention"
        return replace(block, mixer=delta_net) if is_recurrent else block

    base = llama.describe(config, gated=True, **llama.QK_NORMS)
    return replace(base.with_blocks(mixed), norm_offset=1.0)


def describe_moe(config: Config) -> Architecture:
    shared = llama.QWEN_SHARED_EXPERT
    experts = llama.experts_at("mlp.experts", "mlp.gate", config["num_experts_per_tok"])
    return describe(config).with_blocks(lambda _, b: replace(b, mlp=shared, experts=experts))
