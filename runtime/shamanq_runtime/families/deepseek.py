"""DeepSeek and GLM: mixtures with shared experts, and most with latent attention."""

import math
from dataclasses import replace

from . import llama
from .architecture import Architecture, Attention, BlockPlan, Config, Experts, Latent
from .unsupported import UnsupportedError


def describe_v3(config: Config) -> Architecture:
    """Also describes GLM-4.7-Flash."""
    attention = _latent_attention(config, is_interleaved=config["rope_interleave"])
    return _mixture(llama.around(config, attention), config, biased_experts(config, "mlp"))


def describe_v2(config: Config) -> Architecture:
    if config["topk_method"] != "greedy":
        raise UnsupportedError(f"the routing {config['topk_method']}")
    experts = replace(
        llama.experts_at("mlp.experts", "mlp.gate", config["num_experts_per_tok"]),
        normalizes=False,
        scale=config["routed_scaling_factor"],
    )
    attention = _latent_attention(config, is_interleaved=True)
    return _mixture(llama.around(config, attention), config, experts)


def describe_glm4_moe(config: Config) -> Architecture:
    norms = llama.QK_NORMS if config["use_qk_norm"] else {}
    return _mixture(llama.describe(config, **norms), config, biased_experts(config, "mlp"))


def biased_experts(config: Config, name: str) -> Experts:
    """DeepSeek-V3's routing: sigmoids, a bias that balances the load, and groups of experts."""
    return replace(
        llama.experts_at(f"{name}.experts", f"{name}.gate", config["num_experts_per_tok"]),
        is_sigmoid=True,
        choice_bias=f"{name}.gate.e_score_correction_bias",
        groups=config["n_group"],
        chosen_groups=config["topk_group"],
        normalizes=config["norm_topk_prob"],
        scale=config["routed_scaling_factor"],
    )


def _mixture(dense: Architecture, config: Config, experts: Experts) -> Architecture:
    def sparse(index: int, block: BlockPlan) -> BlockPlan:
        if config["model_type"] == "glm4_moe_lite":
            is_sparse = config["mlp_layer_types"][index] == "sparse"
        else:
            is_sparse = index >= config["first_k_dense_replace"]
        if not is_sparse:
            return block
        return replace(block, mlp=llama.mlp_at("mlp.shared_experts"), experts=experts)

    return dense.with_blocks(sparse)


def _latent_attention(config: Config, *, is_interleaved: bool) -> Attention:
    turned_size = config["qk_rope_head_dim"]
    plain_size = config["qk_nope_head_dim"]
    query_rank = config["q_lora_rank"] or 0
    latent = Latent(
        rank=config["kv_lora_rank"],
        plain_size=plain_size,
        value_size=config["v_head_dim"],
        is_interleaved=is_interleaved,
        norm="self_attn.kv_a_layernorm",
        up="self_attn.kv_b_proj",
        query_rank=query_rank,
        query_norm="self_attn.q_a_layernorm",
        query_up="self_attn.q_b_proj",
    )
    queries = "self_attn.q_a_proj" if query_rank else "self_attn.q_proj"
    return Attention(
        inputs=(queries, "self_attn.kv_a_proj_with_mqa"),
        out="self_attn.o_proj",
        heads=config["num_attention_heads"],
        kv_heads=1,
        head_size=turned_size + latent.rank,
        scale=(plain_size + turned_size) ** -0.5 * _yarn_gain(config) ** 2,
        rope=llama.checked_rope(config, turned_size, "full_attention"),
        values_are_keys=True,
        latent=latent,
    )


def _yarn_gain(config: Config) -> float:
    """Under YaRN, these models also scale the part of a head that RoPE does not turn."""
    settings = config["rope_parameters"]
    weight = settings.get("mscale_all_dim")
    if settings["rope_type"] == "default" or not weight:
        return 1.0
    return float(1 + 0.1 * weight * math.log(max(settings["factor"], 1)))
