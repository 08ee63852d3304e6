import itertools
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM, PreTrainedModel, pipeline

from shamanq_formats import ManifestError, ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime import load, load_tokenizer, load_transformers
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.kernels.cpu.runner import Runner
from tests import tiny

IDS = tiny.some_ids(150)
WIDE = dict(hidden_size=600, head_dim=64, num_hidden_layers=1)


def stock_logits(path, ids=IDS):
    return tiny.stock_model(path)(torch.tensor([ids])).logits[0].numpy()


def in_pieces(engine, ids=IDS):
    """A prompt of more than one chunk, a detour that is rewound, then single tokens."""
    engine = Cursor(engine)
    logits = [engine.forward(ids[:5], 0, 5), engine.forward(ids[5:140], 5, 135)]
    engine.forward([1, 2, 3], 140, 0)
    return np.concatenate(logits + [engine.forward([ids[i]], i) for i in range(140, len(ids))])


def worst_error(found, wanted):
    return max(map(tiny.relative_error, found, wanted))


@pytest.fixture(scope="module", params=itertools.product(tiny.FAMILIES, (1, 0)), ids=str)
def family_case(request, tmp_path_factory):
    family, stages = request.param  # with none, layers and tables are filtered signs
    path = tiny.packed_file(tmp_path_factory.mktemp("family") / "m.sqpk", family, stages=stages)
    return family, path, stock_logits(path)


def test_cpu_logits_equal_stock_transformers(family_case, instruction_set, caplog):
    family, path, wanted = family_case
    engine = open_engine(read(path), "cpu", None, None, exact=True)
    assert isinstance(engine, NativeEngine) == (family in tiny.NATIVE_FAMILIES)
    assert ("torch engine takes over" in caplog.text) == (family not in tiny.NATIVE_FAMILIES)
    errors = sorted(map(tiny.relative_error, in_pieces(engine), wanted))
    # Where a router is all but tied, the least rounding picks another expert.
    has_experts = any(layer.experts for layer in read(path).manifest.layers.values())
    assert errors[-8 if has_experts else -1] < tiny.CPU_ERROR


def test_reference_logits_equal_stock_transformers(family_case):
    _, path, wanted = family_case
    assert worst_error(in_pieces(open_engine(read(path), "reference", None, None)), wanted) < 4e-5


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_layers_that_share_their_input_scales_share_its_tables(tmp_path, threads):
    def unshare(_manifest, tensors, _assets):
        for name, factor in ("k", 0.5), ("v", 2):
            tensors[f"model.layers.0.self_attn.{name}_proj.s2"][0] *= factor

    columns = []
    for edit in (unshare, None):
        path = tiny.packed_file(
            tmp_path / f"{len(columns)}.sqpk", "llama", stages=0, edit=edit, **WIDE
        )
        engine = NativeEngine(read(path), 1, 16)
        engine.use(Runner(threads, oversubscribe=True))
        tallies = engine.count_work()
        found = Cursor(engine).forward(IDS[:3], 0, 3)
        assert tiny.relative_error(found, stock_logits(path, IDS[:3])) < 0.03
        columns.append(tallies["qkv"].columns)
    assert columns == [3 * 3 * 600, 3 * 600]


def test_greedy_tokens_equal_the_reference(chat_file, instruction_set):
    tokens = [
        load(chat_file, backend=backend).generate("Once", max_tokens=24, temperature=0).token_ids
        for backend in ("cpu", "reference")
    ]
    assert tokens[0] == tokens[1] and len(set(tokens[0])) > 1


@pytest.mark.parametrize("tokens", [1, 3, 5, 17, 129])
def test_logits_do_not_depend_on_how_the_prompt_is_cut(chat_file, instruction_set, tokens):
    engine = Cursor(open_engine(read(chat_file), "cpu", None, None))
    one_by_one = [engine.forward([token], at)[0] for at, token in enumerate(IDS[:tokens])]
    np.testing.assert_array_equal(engine.forward(IDS[:tokens], 0, tokens), one_by_one)


LLAMA3 = dict(factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0)
ROPES = {
    "theta": dict(rope_theta=500.0),
    "parameters": dict(rope_parameters=dict(rope_type="default", rope_theta=500.0)),
    "linear": dict(rope_theta=500.0, rope_scaling=dict(type="linear", factor=4.0)),
    "llama3": dict(
        rope_scaling=dict(rope_type="llama3", original_max_position_embeddings=32, **LLAMA3)
    ),
    "yarn": dict(
        rope_scaling=dict(rope_type="yarn", factor=4.0, original_max_position_embeddings=64)
    ),
    "dynamic": dict(rope_scaling=dict(rope_type="dynamic", factor=2.0)),
}


@pytest.mark.parametrize("kind", ROPES)
def test_rope_settings(tmp_path, kind):
    def edit(manifest, *_):
        config = {k: v for k, v in manifest.config.items() if not k.startswith("rope")}
        return replace(manifest, config=config | ROPES[kind])

    path = tiny.packed_file(tmp_path / "m.sqpk", "llama", edit=edit)
    engine = open_engine(read(path), "cpu", None, None, exact=True)
    assert isinstance(engine, NativeEngine) == (kind != "dynamic")
    assert worst_error(in_pieces(engine), stock_logits(path)) < tiny.CPU_ERROR


@pytest.mark.parametrize(
    "changes",
    [
        dict(table_bits=16),
        dict(table_bits=3, stages=3, attention_bias=True, mlp_bias=True),
        dict(hidden_size=576, num_attention_heads=9, num_key_value_heads=3, vocab_size=50257),
    ],
    ids=str,
)
def test_shapes_biases_and_tables(tmp_path, changes):
    path = tiny.packed_file(tmp_path / "m.sqpk", "llama", **changes)
    assert (
        worst_error(
            in_pieces(open_engine(read(path), "cpu", None, None, exact=True)), stock_logits(path)
        )
        < tiny.CPU_ERROR
    )


@pytest.mark.parametrize("backend", ["cpu", "reference", "triton"])
def test_activations_beyond_fp16_give_finite_logits_or_an_error(tmp_path, backend):
    def edit(_manifest, tensors, _assets):
        for name in ("input_layernorm", "post_attention_layernorm"):
            tensors[f"model.layers.0.{name}.weight"] *= 2e5

    path = tiny.packed_file(tmp_path / "m.sqpk", "llama", edit=edit, num_hidden_layers=1)
    engine = Cursor(open_engine(read(path), backend, None, None))
    if backend == "cpu":
        with pytest.raises(ShamanQError, match="pass 65,504"):
            engine.forward(IDS[:3], 0, 3)
        return
    logits = np.concatenate([engine.forward(IDS[:3], 0, 3), engine.forward(IDS[3:4], 3)])
    assert np.isfinite(logits).all() and logits.std() > 0.1


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize(
    "changes",
    [
        dict(hidden_size=128),
        dict(head_dim=64),
        dict(num_attention_heads=8),
        dict(num_key_value_heads=0),
        dict(num_hidden_layers=3, layer_types=None),
        dict(rms_norm_eps="small"),
        dict(rope_parameters=[1]),
        dict(model_type="gpt2"),
    ],
    ids=str,
)
def test_a_config_that_contradicts_the_tensors_is_refused(tmp_path, backend, changes):
    path = tiny.packed_file(tmp_path / "m.sqpk", edit=tiny.with_config(**changes))
    with pytest.raises(ManifestError, match=r"(?i)pack it again"):
        load(path, backend=backend)


def test_tokens_outside_the_table_or_context_never_reach_c(chat_file):
    engine = Cursor(open_engine(read(chat_file), "cpu", None, 8))
    with pytest.raises(ShamanQError, match="outside"):
        engine.forward([tiny.VOCABULARY], 0)
    with pytest.raises(ValueError, match="context"):
        engine.forward([1] * 9, 0)
    with pytest.raises(ShamanQError, match="256"):
        load(chat_file, context=257)


def test_a_file_cannot_choose_code(tmp_path):
    hostile = dict(attn_implementation="someone/kernel", auto_map={"AutoModelForCausalLM": "a.B"})
    path = tiny.packed_file(tmp_path / "m.sqpk", edit=tiny.with_config(**hostile))
    assert load_transformers(path).config._attn_implementation == "sdpa"


@pytest.mark.parametrize("family", ["gpt2", "qwen3"])
def test_load_transformers_generates_padded_batches(tmp_path, family):
    path = tiny.packed_file(tmp_path / "m.sqpk", family)
    model, stock, tokenizer = load_transformers(path), tiny.stock_model(path), tiny.tokenizer_of()
    tokenizer.pad_token, tokenizer.padding_side = tiny.END, "left"
    prompts, greedy = ["Hi", "A longer prompt"], dict(max_new_tokens=8, do_sample=False)
    batch = tokenizer(prompts, padding=True, return_tensors="pt").to(model.device)
    assert isinstance(model, PreTrainedModel)
    assert (
        sum(p.numel() for p in model.parameters()) < sum(p.numel() for p in stock.parameters()) / 5
    )
    assert (
        model.generate(**batch, **greedy).tolist()
        == stock.generate(**batch.to("cpu"), **greedy).tolist()
    )
    ours, theirs = (
        pipeline("text-generation", m, tokenizer=tokenizer)(prompts, batch_size=2, **greedy)
        for m in (model, stock)
    )
    assert ours == theirs


@pytest.mark.parametrize("family", ["gpt2", "gemma3_text", "opt"])
def test_a_saved_model_loads_again_with_the_same_logits_and_tokenizer(tmp_path, family):
    path = tiny.packed_file(tmp_path / "m.sqpk", family, template=tiny.TEMPLATE)
    model = load_transformers(path)
    ids = torch.tensor([IDS[:20]], device=model.device)
    model.save_pretrained(tmp_path / "first")
    AutoModelForCausalLM.from_pretrained(tmp_path / "first").save_pretrained(tmp_path / "second")
    again = AutoModelForCausalLM.from_pretrained(tmp_path / "second")
    assert type(again) is type(model) and torch.equal(again(ids).logits, model(ids).logits)
    messages, greedy = [{"role": "user", "content": "Hi"}], dict(max_new_tokens=5, do_sample=False)
    wanted = pipeline("text-generation", model, tokenizer=load_tokenizer(path))(messages, **greedy)
    assert pipeline("text-generation", str(tmp_path / "second"))(messages, **greedy) == wanted


def test_a_saved_model_opens_after_our_import_and_fails_without_it(chat_file, tmp_path):
    load_transformers(chat_file).save_pretrained(tmp_path)
    program = f"""
import transformers, pytest
with pytest.raises(RuntimeError):
    transformers.AutoModelForCausalLM.from_pretrained({str(tmp_path)!r})
from shamanq_runtime import load_transformers
assert transformers.AutoModelForCausalLM.from_pretrained({str(tmp_path)!r}).is_quantized
"""
    subprocess.run([sys.executable, "-c", program], check=True)
