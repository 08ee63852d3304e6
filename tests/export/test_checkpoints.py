"""Checkpoints as they come. Each must load as the model that transformers makes of it."""

import inspect
import io
import json
import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    modeling_utils,
)
from transformers.integrations import mxfp4

from shamanq_export import pack, quantize, tune, verify
from shamanq_export.model.deferred import Deferred
from shamanq_export.model.loading import load_model, load_streamed
from shamanq_export.model.origin import Origin, portable
from shamanq_export.model.placement import place
from shamanq_export.model.provenance import weights_sha256
from shamanq_export.model.structure import find_structure
from shamanq_export.model.tokenizer import load_tokenizer, tokenizer_assets
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime import load
from tests import tiny

IDS = torch.tensor([tiny.some_ids(12)])


def assert_loads_as(folder, stock):
    origin = Origin(str(folder))
    whole, streamed = load_model(origin), load_streamed(origin)
    structure, is_merged = find_structure(streamed), (folder / "adapter_config.json").exists()
    weights = [streamed.get_submodule(name).weight for name in structure.layers]
    assert is_merged or all(isinstance(weight, Deferred) for weight in weights)
    assert weights_sha256(streamed, origin) == weights_sha256(whole, origin)
    place(streamed, structure.blocks, torch.device("cpu"), offloaded=True)
    for model in whole.float(), streamed:
        torch.testing.assert_close(
            model(IDS).logits, stock(input_ids=IDS).logits, atol=1e-4, rtol=0
        )


def edit_checkpoint(folder, edit=lambda tensors: tensors, **config):
    path = folder / "model.safetensors"
    save_file(edit(load_file(path)), path, {"format": "pt"})
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | config))


def packed(teacher, text_file, tmp_path):
    quantize(teacher, tmp_path / "run", calibration=text_file, **tiny.FILTERED)
    pack(tmp_path / "run", tmp_path / "m.sqpk")
    scored = verify(tmp_path / "m.sqpk", teacher=teacher, text=text_file, seq_len=32, windows=1)
    assert 0 < scored.kl < 1
    return tmp_path / "m.sqpk"


def test_transformers_still_has_the_names_that_deferred_loading_replaces():
    assert "safe_open(" in inspect.getsource(modeling_utils.PreTrainedModel._load_pretrained_model)
    assert "convert_moe_packed_tensors(" in inspect.getsource(mxfp4.dequantize_convertops)


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_every_family_streams_from_a_sharded_checkpoint(tmp_path, family):
    (model := tiny.model_of(family)).save_pretrained(tmp_path, max_shard_size="200kB")
    assert len([*tmp_path.glob("model-*.safetensors")]) > 2
    assert_loads_as(tmp_path, model)


_TOWER = dict(hidden_size=32, intermediate_size=32, num_hidden_layers=1, num_attention_heads=2)
MULTIMODAL = {
    "gemma3": ("gemma3_text", _TOWER | dict(image_size=32)),
    "gemma4": ("gemma4_text", _TOWER | dict(num_key_value_heads=2, position_embedding_size=8)),
    "mistral3": ("ministral3", _TOWER | dict(model_type="pixtral", head_dim=16)),
    "qwen3_5_moe": (
        "qwen3_5_moe_text",
        dict(hidden_size=32, depth=1, num_heads=2, out_hidden_size=96),
    ),
    "llava": ("llama", _TOWER | dict(model_type="clip_vision_model")),
}


@pytest.mark.parametrize("kind", MULTIMODAL)
def test_the_text_model_of_a_multimodal_checkpoint(kind, text_file, tmp_path, caplog):
    family, tower = MULTIMODAL[kind]
    config = AutoConfig.for_model(
        kind, text_config=tiny.config_of(family, pad_token_id=0), vision_config=dict(tower)
    )
    whole = AutoModelForImageTextToText.from_config(config).eval().requires_grad_(False)
    assert_loads_as(folder := tiny.save_teacher(tmp_path / "teacher", whole), whole)
    if kind == "mistral3":
        assert tiny.stock_model(packed(folder, text_file, tmp_path)).config.model_type == family
    else:
        assert quantize(folder, dry_run=True, bits=2).native_engine
    assert "towers, such as vision, are left out" in caplog.text


@pytest.mark.parametrize(
    ("kind", "twin"),
    [
        ("qwen3_vl", "qwen3"),
        ("qwen3_vl_moe", "qwen3_moe"),
        ("qwen2_5_vl", "llama"),
        ("qwen2_vl", "llama"),
    ],
)
def test_the_text_model_of_qwen_vl(kind, twin, text_file, tmp_path):
    rope = dict(rope_type="default", rope_theta=500.0, mrope_section=[2, 3, 3])
    text = tiny.FAMILIES[twin] | dict(vocab_size=tiny.VOCABULARY, rope_parameters=rope)
    text |= dict(head_dim=16, num_attention_heads=6, initializer_range=0.1)
    text |= dict(bos_token_id=tiny.END_ID, eos_token_id=tiny.END_ID)
    tower = dict(hidden_size=32, embed_dim=32, depth=1, num_heads=2, out_hidden_size=96)
    config = AutoConfig.for_model(kind, text_config=text, vision_config=tower)
    whole = AutoModelForImageTextToText.from_config(config).eval().requires_grad_(False)
    assert_loads_as(folder := tiny.save_teacher(tmp_path / "teacher", whole), whole)
    assert quantize(folder, dry_run=True, bits=2).native_engine
    if kind == "qwen3_vl":
        assert tiny.stock_model(packed(folder, text_file, tmp_path)).config.model_type == twin


@pytest.mark.parametrize("dry_run", [True, False])
def test_a_tensor_that_the_config_has_no_place_for_is_refused(tmp_path, dry_run):
    folder = tiny.save_teacher(tmp_path / "m", tiny.model_of("llama", attention_bias=True))
    edit_checkpoint(folder, attention_bias=False)
    with pytest.raises(
        ShamanQError, match=r"8 tensors .* such as model.layers.0.self_attn.k_proj.bias"
    ):
        quantize(folder, tmp_path / "run", dry_run=dry_run, **tiny.FAST)
    assert not (tmp_path / "run").exists()


def test_harmless_tensors_are_passed_over(tmp_path):
    folder = tiny.save_teacher(tmp_path, model := tiny.model_of("llama"))
    names = "model.layers.0.self_attn.rotary_emb.inv_freq", "vision_tower.embed.weight"
    edit_checkpoint(folder, lambda tensors: tensors | {name: torch.ones(8) for name in names})
    assert_loads_as(folder, model)


def test_a_head_of_its_own_is_kept_though_the_config_ties_it(text_file, tmp_path):
    folder = tiny.save_teacher(tmp_path / "teacher", model := tiny.model_of("llama"))
    edit_checkpoint(folder, tie_word_embeddings=True)
    file = packed(folder, text_file, tmp_path)
    assert tiny.relative_error(tiny.stock_model(file).lm_head.weight, model.lm_head.weight) < 0.2
    assert not read(file).manifest.tied
    assert tune(file, teacher=folder, tokens=64, dry_run=True).trained_tokens == 64


@pytest.mark.parametrize("beside", [False, True])
def test_an_adapter_is_merged(text_file, tmp_path, beside):
    import peft

    base, folder = (
        tiny.save_teacher(tmp_path / "base", tiny.model_of("llama")),
        tmp_path / "adapter",
    )
    settings = peft.LoraConfig(target_modules=["q_proj", "up_proj"], init_lora_weights=False)
    adapted = peft.get_peft_model(AutoModelForCausalLM.from_pretrained(base), settings).eval()
    adapted.save_pretrained(folder)
    if beside:
        shutil.copytree(base, folder, dirs_exist_ok=True)
        shutil.rmtree(base)
    assert_loads_as(folder, adapted.requires_grad_(False))
    assert tiny.relative_error(adapted(IDS).logits, tiny.model_of("llama")(IDS).logits) > 0.01
    assert beside or packed(folder, text_file, tmp_path)


def test_fp8_is_widened_and_other_methods_are_refused_by_name(tmp_path):
    model = tiny.model_of("qwen3", hidden_size=128, intermediate_size=128, head_dim=64)
    folder = tiny.save_teacher(tmp_path, model)

    def narrowed(tensors):
        for name in [name for name in tensors if name.endswith("proj.weight")]:
            scales = torch.full([size // 128 for size in tensors[name].shape], 2.0**-9)
            tensors[name], tensors[f"{name}_scale_inv"] = (
                (512 * tensors[name]).to(torch.float8_e4m3fn),
                scales,
            )
            model.get_parameter(name).copy_(tensors[name].float() / 512)
        return tensors

    fp8 = dict(quant_method="fp8", weight_block_size=[128, 128], activation_scheme="dynamic")
    edit_checkpoint(folder, narrowed, quantization_config=fp8)
    assert_loads_as(folder, model)
    assert "quantization_config" not in portable(load_model(Origin(str(folder))).config)
    edit_checkpoint(folder, quantization_config=dict(quant_method="gptq", bits=4))
    with pytest.raises(ShamanQError, match="already quantized with gptq"):
        quantize(folder, dry_run=True)


def test_mxfp4_is_widened(tmp_path):
    folder = tiny.save_teacher(tmp_path, model := tiny.model_of("gpt_oss", intermediate_size=64))
    sizes = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6])

    def narrowed(tensors):
        for name in [name for name in tensors if name.endswith("_proj") and "experts" in name]:
            codes = torch.randint(16, tensors.pop(name).mT.shape)
            model.get_parameter(name).copy_(torch.cat([sizes, -sizes])[codes].mT / 32)
            blocks = (codes[..., ::2] + 16 * codes[..., 1::2]).byte().unflatten(-1, (-1, 16))
            tensors[f"{name}_blocks"] = blocks
            tensors[f"{name}_scales"] = torch.full(blocks.shape[:-1], 127 - 5, dtype=torch.uint8)
        return tensors

    edit_checkpoint(folder, narrowed, quantization_config=dict(quant_method="mxfp4"))
    assert_loads_as(folder, model)


def test_a_tokenizer_model_alone_is_read(tmp_path):
    import sentencepiece

    tiny.model_of("llama").save_pretrained(tmp_path)
    lines, written = [tiny.prose(20, seed) for seed in range(40)], io.BytesIO()
    options = dict(vocab_size=60, model_type="bpe", minloglevel=2)
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines), model_writer=written, **options
    )
    (tmp_path / "tokenizer.model").write_bytes(written.getvalue())
    wanted = sentencepiece.SentencePieceProcessor(model_proto=written.getvalue()).encode(
        "the river"
    )
    tokenizer = load_tokenizer(Origin(str(tmp_path)))
    assert tokenizer.encode("the river", add_special_tokens=False) == wanted
    assert "tokenizer.json" in tokenizer_assets(tokenizer)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_config_with_an_infinity_survives_the_file(tmp_path, backend):
    path = tiny.packed_file(tmp_path / "m.sqpk", "granitemoehybrid")
    assert "Infinity" in str(read(path).manifest.config)
    reply = load(path, backend=backend).generate("a", max_tokens=4, temperature=0)
    assert reply.token_ids == tiny.greedy_ids(path, "a", 4)
