"""Llama, and the families that differ from it in a detail."""

from dataclasses import replace
from typing import Any

from .architecture import Architecture, Attention, BlockPlan, Config, Experts, Mlp
from .rope import Rope, rope_of
from .unsupported import UnsupportedError

QK_NORMS: dict[str, Any] = {"q_norm": "self_attn.q_norm", "k_norm": "self_attn.k_norm"}


def describe(config: Config, activation_key: str = "hidden_act", **changes: Any) -> Architecture:
    """Describe Llama. `changes` replace fields of every block's Attention."""
    mixers = [attention(config, kind, **changes) for kind in kinds_of(config)]
    return _with_mixers(config, mixers, config[activation_key])


def around(config: Config, mixer: Attention) -> Architecture:
    """Describe Llama with another attention in every block."""
    return _with_mixers(config, [mixer] * config["num_hidden_layers"], config["hidden_act"])


def _with_mixers(config: Config, mixers: list[Attention], activation: str) -> Architecture:
    blocks = (
        BlockPlan(
            prefix=f"model.layers.{index}",
            mixer=mixer,
            mlp=mlp_at("mlp"),
            mixer_norm="input_layernorm",
            feed_norm="post_attention_layernorm",
        )
        for index, mixer in enumerate(mixers)
    )
    return Architecture(
        hidden=config["hidden_size"],
        activation=activation,
        gated=True,
        centered_norm=False,
        norm_epsilon=config["rms_norm_eps"],
        embedding="model.embed_tokens",
        blocks=tuple(blocks),
        final_norm="model.norm",
    )


def kinds_of(config: Config) -> list[str]:
    return config.get("layer_types") or ["full_attention"] * config["num_hidden_layers"]


def attention(config: Config, kind: str, **changes: Any) -> Attention:
    heads = config["num_attention_heads"]
    head_size = config.get("head_dim") or config["hidden_size"] // heads
    plain = Attention(
        inputs=("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj"),
        out="self_attn.o_proj",
        heads=heads,
        kv_heads=config.get("num_key_value_heads") or heads,
        head_size=head_size,
        scale=head_size**-0.5,
        window=config["sliding_window"] if kind == "sliding_attention" else 0,
        rope=None if "rope" in changes else checked_rope(config, head_size, kind),
    )
    return replace(plain, **changes)


def checked_rope(config: Config, head_size: int, kind: str) -> Rope:
    rope = rope_of(config, head_size, kind)
    # Only Phi recomputes its keys when a text grows past the short frequencies' length.
    if rope is None or (rope.long_frequencies and config["model_type"] != "phi3"):
        raise UnsupportedError("this kind of RoPE")
    return rope


def mlp_at(name: str) -> Mlp:
    return Mlp(up=(f"{name}.gate_proj", f"{name}.up_proj"), down=f"{name}.down_proj")


QWEN_SHARED_EXPERT = replace(mlp_at("mlp.shared_expert"), out_gate="mlp.shared_expert_gate")


def experts_at(name: str, router: str, chosen: int) -> Experts:
    return Experts(
        router=router, up=f"{name}.gate_up_proj", down=f"{name}.down_proj", chosen=chosen
    )


def describe_qwen3(config: Config) -> Architecture:
    return describe(config, **QK_NORMS)


def describe_mistral(config: Config, **changes: Any) -> Architecture:
    return describe(config, window=config.get("sliding_window") or 0, **changes)


def describe_ministral3(config: Config) -> Architecture:
    rope = config["rope_parameters"]
    growth = rope["llama_4_scaling_beta"], rope["original_max_position_embeddings"]
    return describe_mistral(config, growth=growth)


def describe_phi3(config: Config) -> Architecture:
    fused = Mlp(up=("mlp.gate_up_proj",), down="mlp.down_proj")
    base = describe_mistral(config, inputs=("self_attn.qkv_proj",))
    return base.with_blocks(lambda _, block: replace(block, mlp=fused))


def describe_smollm3(config: Config) -> Architecture:
    with_rope = describe(config)
    without_rope = describe(config, rope=None)
    has_rope = config["no_rope_layers"]  # despite its name, 1 marks a block with RoPE
    return with_rope.with_blocks(
        lambda index, block: block if has_rope[index] else without_rope.blocks[index]
    )


def describe_mixtral(config: Config) -> Architecture:
    experts = experts_at("mlp.experts", "mlp.gate", config["num_experts_per_tok"])
    return describe_mistral(config).with_blocks(lambda _, b: replace(b, mlp=None, experts=experts))


def describe_qwen2_moe(config: Config) -> Architecture:
    return _with_qwen_experts(describe(config), config, QWEN_SHARED_EXPERT)


def describe_qwen3_moe(config: Config) -> Architecture:
    return _with_qwen_experts(describe_mistral(config, **QK_NORMS), config, shared=None)


def _with_qwen_experts(dense: Architecture, config: Config, shared: Mlp | None) -> Architecture:
    experts = experts_at("mlp.experts", "mlp.gate", config["num_experts_per_tok"])
    experts = replace(experts, normalizes=config["norm_topk_prob"])

    def sparse(index: int, block: BlockPlan) -> BlockPlan:
        is_listed_as_dense = index in (config["mlp_only_layers"] or ())
        if is_listed_as_dense or (index + 1) % config["decoder_sparse_step"]:
            return block
        return replace(block, mlp=shared, experts=experts)

    return dense.with_blocks(sparse)
