"""Shrink the default config of any of transformers' causal language models."""

import copy
from typing import Any

from transformers import AutoConfig

VOCABULARY, END_ID = 300, 256

_SIZES: dict[int, str] = {
    VOCABULARY: "vocab_size vocab_size_per_layer_input unpadded_vocab_size decoder_vocab_size",
    128: "max_position_embeddings n_positions max_seq_len n_ctx context_length model_max_length "
    "max_target_positions original_max_position_embeddings mamba_d_ssm attention_hidden_size",
    96: "intermediate_size ffn_dim decoder_ffn_dim ffn_hidden_size dff dim_ff d_inner "
    "intermediate_size_mlp dense_intermediate_size first_dense_intermediate_size "
    "mlp_only_intermediate_size feed_forward_size",
    64: "hidden_size d_model n_embd word_embed_proj_dim embedding_size emb_dim embedding_dim "
    "lru_width input_embedding_size output_embedding_size ple_embed_dim",
    32: "moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size "
    "shared_experts_intermediate_size moe_shared_expert_intermediate_size expert_ffn_hidden_size "
    "kv_lora_rank q_lora_rank o_lora_rank hidden_size_per_layer_input mamba_d_head mamba_head_dim "
    "mamba_headdim router_hidden_size attention_head_dim ngram_vocab_size_base",
    16: "head_dim v_head_dim qk_head_dim swa_head_dim global_head_dim dim_head d_head kv_channels "
    "linear_key_head_dim linear_value_head_dim linear_head_dim index_head_dim indexer_head_dim "
    "attention_head_size mamba_d_state state_size ssm_state_size laurel_rank adapter_rank "
    "time_step_rank mamba_dt_rank",
    8: "qk_rope_head_dim qk_nope_head_dim rotary_dim sliding_window sliding_window_size "
    "window_size attention_window_size chunk_size mamba_chunk_size hc_lowrank rel_extent",
    4: "num_hidden_layers n_layer n_layers num_layers decoder_layers num_blocks "
    "num_attention_heads num_key_value_heads n_head n_heads num_heads num_kv_heads "
    "decoder_attention_heads attention_heads swa_num_attention_heads swa_num_key_value_heads "
    "linear_num_key_heads linear_num_value_heads linear_num_heads mamba_n_heads mamba_num_heads "
    "index_n_heads indexer_n_heads num_query_groups "
    "num_experts n_routed_experts num_local_experts moe_num_experts zero_expert_num",
    2: "num_experts_per_tok num_experts_per_token moe_k moe_topk n_mamba_heads",
    1: "n_group n_groups topk_group num_expert_group",
    0: "num_kv_shared_layers",
}
_SIZE_OF = {name: size for size, names in _SIZES.items() for name in names.split()}
_DEPTHS = "num_hidden_layers", "n_layer", "num_layers"
_MIXED = ["sliding_attention", "full_attention"] * 2
_ROPE = {"rope_type": "default", "rope_theta": 1e4}
_ONE_BLOCK = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
_CHANGES: dict[str, dict[str, Any]] = {
    "bamba": {"attn_layer_indices": [1, 3]},
    "cohere_compass_text": {
        "rope_parameters": {"full_attention": _ROPE | {"mrope_section": [2, 3, 3]}}
    },
    "dbrx": {
        "attn_config": {"rope_theta": 1e4, "clip_qkv": 8.0},
        "ffn_config": {"hidden_size": 64, "ffn_hidden_size": 64},
    },
    "deepseek_v2": {"num_experts_per_tok": 2},
    "dory": {
        "layer_types": _MIXED,
        "n_input_layers": 1,
        "n_recurrent_layers": 2,
        "n_output_layers": 1,
    },
    "dots1": {"n_shared_experts": 1, "n_routed_experts": 4, "num_experts_per_tok": 2},
    "dots3_note_text": {"swa_num_attention_heads": 4, "swa_num_key_value_heads": 4}
    | {"swa_q_lora_rank": 32, "swa_kv_lora_rank": 32}
    | {"swa_head_dim": 16, "swa_qk_nope_head_dim": 8, "swa_v_head_dim": 16},
    "gemma3n_text": {"intermediate_size": 96},
    "gemma4_text": {"global_head_dim": 32},
    "gemma4_unified_text": {"global_head_dim": 32},
    "granitemoehybrid": {"layer_types": ["mamba", "attention"] * 2},
    "inkling2_loop_text": {"loop_layer_index_start": 1, "loop_layer_index_end": 3}
    | {"n_layers_per_attn_res_block": 1, "loop_gate_rank": 32, "unpadded_vocab_size": 280},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "minimax": {"block_size": 8},
    "moshi": {"sliding_window": 128},  # it has a window only where it has a cache
    "git": {"vision_config": _ONE_BLOCK | {"intermediate_size": 32}},
    "hunyuan_v1_dense": {"head_dim": 16},
    "hunyuan_v1_moe": {"head_dim": 16},
    "kolibri1_1": {"index_num_heads": 1},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "mamba2": {"head_dim": 32},
    "mimo_v2_flash": {"num_key_value_heads": 2},
    "ministral": {"head_dim": 16},
    "nemotron": {"num_key_value_heads": 4},
    "phi4_multimodal": {
        "vision_config": _ONE_BLOCK | {"num_hidden_layers": 2, "intermediate_size": 32},
        "audio_config": {"hidden_size": 32, "num_blocks": 1, "nemo_conv_channels": 32}
        | {"ext_pw_out_channel": 32, "depthwise_separable_out_channel": 32},
    },
    "qwen4_exp_text": {"indexer_n_heads": 2, "indexer_kv_heads": 1, "indexer_head_dim": 16}
    | {"indexer_budget": 32, "indexer_compress_ratio": 2},
    "reformer": {"axial_pos_shape": [8, 16], "axial_pos_embds_dim": [16, 48]},
    "roc_bert": {"shape_vocab_size": 32, "pronunciation_vocab_size": 32},
    "zamba": {"layers_block_type": ["mamba", "hybrid"] * 2},
    "zamba2": {"mamba_headdim": 64},
    "zaya": {"num_experts_per_tok": 1},
}


def tiny_config(model_type: str) -> Any:
    """Return the config of the text model, which may have another type."""
    default = AutoConfig.for_model(model_type).get_text_config()
    settings = default.to_dict()
    depth = next((settings[name] for name in _DEPTHS if name in settings), None)
    changes: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(getattr(type(default), name, None), property):
            continue
        if name in _SIZE_OF and type(value) is int and value:
            changes[name] = _SIZE_OF[name]
        elif isinstance(value, list) and len(value) == depth:
            changes[name] = _few(value)
        elif name in ("bos_token_id", "eos_token_id", "pad_token_id", "decoder_start_token_id"):
            changes[name] = value if value is None else 1 if name == "pad_token_id" else END_ID
        elif name == "is_decoder":
            changes[name] = True
    if "qk_rope_head_dim" in changes and "head_dim" in changes:
        changes["head_dim"] = changes["qk_rope_head_dim"]
    changes |= copy.deepcopy(_CHANGES.get(default.model_type, {}))
    return type(default)(**changes)


def _few(by_block: list[Any]) -> list[Any]:
    """Return four blocks' settings, with each kind among them."""
    kinds = [kind for index, kind in enumerate(by_block) if kind not in by_block[:index]]
    return (kinds[:1] * 4 + kinds[:4])[-4:]
