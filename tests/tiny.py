"""Tiny random models of the real classes, and files made from them."""

import copy
import random
from dataclasses import replace

import numpy as np
import torch
from torch.distributions import Categorical, kl_divergence
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from shamanq_export.api.unpack import unpack
from shamanq_export.data.calibration import read_calibration
from shamanq_export.model.tokenizer import tokenizer_assets
from shamanq_export.model.tracing import TRIAL_TOKENS, capture_blocks, trace_layers
from shamanq_export.progress import Progress
from shamanq_export.run.folder import RunFolder
from shamanq_export.trellis.codes import filter_of
from shamanq_formats.manifest import Layer
from shamanq_formats.reader import read
from shamanq_formats.writer import write
from tools.synthetic_model import byte_tokenizer, synthesize

END, TURN = "<|end|>", "<|turn|>"
END_ID, TURN_ID, VOCABULARY = 256, 257, 300
TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}<|turn|>{{ m.role }}\n{{ m.content }}<|end|>{% endfor %}"
    "{% if add_generation_prompt %}<|turn|>assistant\n"
    "{% if enable_thinking is defined and not enable_thinking %}<think></think>{% endif %}"
    "{% endif %}"
)

_COMMON = dict(vocab_size=VOCABULARY, bos_token_id=END_ID, eos_token_id=END_ID, pad_token_id=None)
_LLAMA = dict(
    hidden_size=96,
    intermediate_size=200,
    num_hidden_layers=2,
    num_attention_heads=6,
    num_key_value_heads=2,
    max_position_embeddings=256,
)
_MIXED = dict(sliding_window=4, layer_types=["sliding_attention", "full_attention"])
_MULTIPLIED = dict(
    embedding_multiplier=3.0, attention_multiplier=0.1, residual_multiplier=0.5, logits_scaling=2.0
)
_GROWING = dict(rope_type="yarn", rope_theta=1e4, factor=8.0, llama_4_scaling_beta=0.3)
_GROWING |= dict(original_max_position_embeddings=32)
_EXPERTS = dict(num_experts=6, num_experts_per_tok=2, moe_intermediate_size=64)
_QWEN3_5 = _LLAMA | dict(head_dim=32, layer_types=["linear_attention", "full_attention"])
_QWEN3_5 |= dict(linear_num_key_heads=2, linear_num_value_heads=4)
_QWEN3_5 |= dict(linear_key_head_dim=12, linear_value_head_dim=44)
_GEMMA4 = _LLAMA | _MIXED | dict(head_dim=16, global_head_dim=40, hidden_size_per_layer_input=0)
_GEMMA4 |= dict(vocab_size_per_layer_input=VOCABULARY)
FAMILIES = {
    "gpt2": dict(n_embd=96, n_layer=2, n_head=4, n_positions=256),
    "llama": _LLAMA,
    "mistral": _LLAMA | dict(sliding_window=70),
    "qwen2": _LLAMA | _MIXED | dict(use_sliding_window=True),
    "qwen3": _LLAMA | dict(head_dim=40, num_attention_heads=4, tie_word_embeddings=True),
    "gemma3_text": _LLAMA | _MIXED | dict(head_dim=72, num_key_value_heads=1),
    "phi3": _LLAMA | dict(original_max_position_embeddings=256),
    "opt": dict(
        hidden_size=96,
        word_embed_proj_dim=96,
        ffn_dim=200,
        num_hidden_layers=2,
        num_attention_heads=4,
        max_position_embeddings=256,
    ),
    "gpt_neox": {key: value for key, value in _LLAMA.items() if key != "num_key_value_heads"},
    "granite": _LLAMA | _MULTIPLIED,
    "granitemoehybrid": _LLAMA
    | _MULTIPLIED
    | dict(num_local_experts=0, shared_intermediate_size=200, layer_types=["attention"] * 2)
    | dict(mamba_n_heads=4, position_embedding_type="rope"),
    "smollm3": _LLAMA | dict(no_rope_layer_interval=2),
    "ministral3": _LLAMA | dict(head_dim=16, rope_parameters=_GROWING),
    "mixtral": _LLAMA | dict(num_local_experts=4, intermediate_size=64),
    "qwen3_moe": _LLAMA | _EXPERTS | dict(mlp_only_layers=[0]),
    "qwen3_5_text": _QWEN3_5,
    "qwen3_5_moe_text": _QWEN3_5 | _EXPERTS | dict(shared_expert_intermediate_size=48),
    "gemma4_text": _GEMMA4
    | dict(num_hidden_layers=4, num_kv_shared_layers=2, layer_types=_MIXED["layer_types"] * 2)
    | dict(hidden_size_per_layer_input=32, use_double_wide_mlp=True, intermediate_size=64),
    "gemma4_text:moe": _GEMMA4
    | dict(enable_moe_block=True, num_experts=4, top_k_experts=2, moe_intermediate_size=64)
    | dict(attention_k_eq_v=True, num_global_key_value_heads=1, final_logit_softcapping=2.0),
    "gpt_oss": _LLAMA
    | _MIXED
    | dict(num_local_experts=4, num_experts_per_tok=2, head_dim=16, swiglu_limit=1.0),
}
GPU_FAMILIES = [family for family in FAMILIES if family not in ("opt", "gpt_neox", "gpt_oss")]
NATIVE_FAMILIES = [*GPU_FAMILIES, "gpt_oss"]

_SMALL = _LLAMA | dict(intermediate_size=64)
_ROUTED = dict(n_routed_experts=8, num_experts_per_tok=3, moe_intermediate_size=64)
_ROUTED |= dict(n_group=4, topk_group=2, routed_scaling_factor=1.8, n_shared_experts=1)
ALL_EXPERTS = dict(n_routed_experts=4, num_experts_per_tok=4, n_group=1, topk_group=1)
_LATENT = _SMALL | _ROUTED | dict(num_key_value_heads=6, q_lora_rank=48, kv_lora_rank=40)
_LATENT |= dict(qk_nope_head_dim=24, qk_rope_head_dim=8, v_head_dim=20, first_k_dense_replace=1)
_YARN = dict(rope_type="yarn", rope_theta=1e4, factor=8.0, original_max_position_embeddings=32)
_GRANITE_MOE = _SMALL | _MULTIPLIED | dict(num_local_experts=6, num_experts_per_tok=2)
_LFM2 = _SMALL | dict(layer_types=["conv", "full_attention"])
# These only recombine the native engine's parts, and have one file of tests to themselves.
RECOMBINED = {
    "granitemoe": _GRANITE_MOE,
    "granitemoeshared": _GRANITE_MOE | dict(shared_intermediate_size=48),
    "granitemoehybrid:mamba": _GRANITE_MOE
    | dict(shared_intermediate_size=48, layer_types=["mamba", "attention"], mamba_n_heads=4)
    | dict(mamba_d_state=12, mamba_chunk_size=16, position_embedding_type="nope"),
    "nemotron_h": _SMALL
    | _ROUTED
    | dict(hybrid_override_pattern="MEM*-", num_hidden_layers=5, head_dim=16, chunk_size=16)
    | dict(mamba_num_heads=6, mamba_head_dim=20, n_groups=2, ssm_state_size=12)
    | dict(moe_shared_expert_intermediate_size=48),
    "glm4_moe_lite": _LATENT,
    "deepseek_v3": _LATENT
    | dict(rope_interleave=False, rope_parameters=_YARN | dict(mscale=1.0, mscale_all_dim=0.7)),
    "deepseek_v2": _LATENT | dict(q_lora_rank=None, n_group=None, topk_group=None),
    "glm4_moe": _SMALL | _ROUTED | dict(head_dim=16, first_k_dense_replace=1, use_qk_norm=True),
    "lfm2": _LFM2 | dict(conv_bias=True, block_auto_adjust_ff_dim=False),
    "lfm2_moe": _LFM2 | _EXPERTS | dict(num_dense_layers=1),
    "qwen2_moe": _SMALL | _EXPERTS | dict(shared_expert_intermediate_size=48),
}

# Of the worst token's logits. The FP16 cache and 14-bit sums give up to 3e-3 in these models.
CPU_ERROR = 6e-3

# Whole runs in about a second. They cut the amounts of work, and leave every choice to the default
# preset. The teacher writes the text, since the tests have no network.
_SHORT = dict(samples=6, seq_len=32, held_out_samples=2, default_text="self", precision="fp32")
_SHORT_FIT = dict(curvature_passes=1, eigenvalues=128, admm_iterations=6, block_epochs=1)
_SHORT_TRAINING = dict(varied_windows=0, distill_epochs=1, evaluations=1)
FAST = _SHORT | _SHORT_FIT | _SHORT_TRAINING  # the bare command: trained factors, at one bit
FILTERED = _SHORT | dict(bits=3.5)


def sized(size):
    """The settings of `quantize --size`."""
    return _SHORT | dict(size=size)


def flags_of(settings):
    own = ("preset", "precision")
    return [f"--{k}={v}" if k in own else f"--set={k}={v}" for k, v in settings.items()]


def config_of(family, **changes):
    usual = (FAMILIES | RECOMBINED).get(family, _LLAMA | _EXPERTS)
    settings = copy.deepcopy(_COMMON | usual | changes)
    return AutoConfig.for_model(family.partition(":")[0], **settings)


def tokenizer_of(template=None, extra_tokens=()):
    backend = byte_tokenizer(256)
    backend.add_special_tokens([END, TURN, *extra_tokens])
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token=END, eos_token=END, chat_template=template
    )


def model_of(family, **changes):
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_config(
        config_of(family, **dict(initializer_range=0.1) | changes)
    )
    for parameter in model.parameters():
        if parameter.ndim == 1:
            parameter.data += 0.1 * torch.randn_like(parameter)
    return model.eval().requires_grad_(False)


def save_teacher(folder, model, template=None):
    model.save_pretrained(folder)
    tokenizer_of(template).save_pretrained(folder)
    return folder


def packed_file(
    path, family="qwen3", *, table_bits=4, stages=1, template=None, edit=None, **changes
):
    """Random packed weights; with no `stages`, filtered signs.

    `edit` may change the tensors and assets, or return a new manifest.
    """
    config, bits = config_of(family, **changes), 2.0 if stages else 3.3
    manifest, tensors, _ = synthesize(config, bits, table_bits, stages=stages)
    assets = tokenizer_assets(tokenizer_of(template))
    manifest = (edit and edit(manifest, tensors, assets)) or manifest
    write(path, manifest, tensors, assets)
    return path


def blocks_of(model, structure, ids):
    return capture_blocks(model, structure, trace_layers(model, structure, ids[:TRIAL_TOKENS]), ids)


def calibration_of(sources, recipe):
    return read_calibration(
        sources, recipe=recipe, tokenizer=tokenizer_of(), vocabulary=VOCABULARY, progress=Progress()
    )


def flat_table(table, bits):
    """As format version 1 has them, at any bits."""
    return replace(table, bits=bits, frequent_rows=table.rows // 20 * (bits < 8))


def filtered_layer(rows, columns, rates, bias=False, rotation=128, **more):
    stored = replace(filter_of(rates), rotation=rotation)
    return Layer(rows, columns, 0, bias, stages=0, filter=stored, **more)


def with_config(**changes):
    return lambda manifest, *_: replace(manifest, config=manifest.config | changes)


def stock_model(path):
    """What stock transformers makes of `unpack`'s folder."""
    folder = path.with_suffix(".dense")
    if not folder.exists():
        unpack(read(path), folder)
    return AutoModelForCausalLM.from_pretrained(folder).eval().requires_grad_(False)


def greedy_ids(path, prompt, count):
    """The tokens that stock transformers generates from a packed file."""
    tokenizer = tokenizer_of()
    ids = torch.tensor([tokenizer.encode(prompt)])
    unused = list(range(len(tokenizer), VOCABULARY))
    options = dict(max_new_tokens=count, do_sample=False, suppress_tokens=unused, use_cache=False)
    written = stock_model(path).generate(ids, **options)[0, ids.shape[1] :].tolist()
    return [token for token in written if token != END_ID]


def kl_between(teacher_logits, student_logits):
    teacher, student = (Categorical(logits=z.double()) for z in (teacher_logits, student_logits))
    return float(kl_divergence(teacher, student).mean())


def relative_error(found, wanted):
    found, wanted = np.asarray(found, np.float64), np.asarray(wanted, np.float64)
    assert found.shape == wanted.shape
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def assert_same_tensors(first, second):
    ours, theirs = (read(RunFolder(folder).result).tensors for folder in (first, second))
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], name)


def some_ids(count):
    return np.random.default_rng(count).integers(256, size=count).tolist()


def prose(words=600, seed=0):
    vocabulary = "the a small large river town model runs sleeps under over quickly seven blue"
    return " ".join(random.Random(seed).choices(vocabulary.split(), k=words)) + "\n"
