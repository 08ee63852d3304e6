import json
import math
import shutil

import numpy as np
import pytest
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from shamanq_export import pack, quantize, verify
from shamanq_export.distill.best_student import StudentSaver
from shamanq_export.model.structure import find_structure
from shamanq_export.run.folder import HELD_OUT, RunFolder
from shamanq_formats.reader import read
from shamanq_runtime import load, load_transformers
from tests import tiny


def divergence(teacher, text_file, folder, **settings):
    quantize(teacher, folder, calibration=text_file, **(tiny.FAST | settings))
    pack(folder, folder / "m.sqpk", table_bits=16)
    return verify(folder / "m.sqpk", teacher=teacher, text=text_file, seq_len=32, windows=8).kl


@pytest.mark.parametrize(
    "family", [*tiny.FAMILIES, "olmoe", "glm4_moe_lite", "nemotron_h", "lfm2_moe"]
)
def test_from_quantize_to_generate_with_filtered_signs(tmp_path, text_file, family):
    # With a choice of experts, one token's near tie would be most of this model's KL.
    model = tiny.model_of(family, **(tiny.ALL_EXPERTS if family == "nemotron_h" else {}))
    for name, weight in model.named_parameters():
        weight *= 0.2 if "gemma4" in family and "q_norm" in name else 1  # it scales no scores
    teacher = tiny.save_teacher(tmp_path / "teacher", model)
    settings = dict(bits=6.5, table_bits=7, samples=8, seq_len=32, tokens=0, calibration=text_file)
    if any(layer.experts for layer in find_structure(model).layers.values()):
        settings["precision"] = "fp32"  # as below: in BF16, a random router picks other experts
    result = quantize(teacher, tmp_path / "run", **settings)
    assert not any(pack(tmp_path / "run", tmp_path / "m.sqpk").ranks.values())
    ids = RunFolder(tmp_path / "run").load(HELD_OUT)["ids"]
    original = AutoModelForCausalLM.from_pretrained(teacher)
    wanted = original(ids).logits.detach().log_softmax(2)
    found = load_transformers(tmp_path / "m.sqpk")(ids).logits.log_softmax(2)
    kl = float((wanted.exp() * (wanted - found)).sum(2).mean())
    assert kl < 0.02 and kl == pytest.approx(result.held_out_kl, rel=0.15, abs=2e-5)
    shutil.rmtree(teacher)
    reply = load(tmp_path / "m.sqpk").generate("Hi", max_tokens=3, temperature=0)
    # In a random model two tokens may all but tie, so each need only be near the likeliest.
    ids = torch.tensor([tiny.tokenizer_of().encode("Hi") + reply.token_ids])
    logits = original(ids).logits[0, 1:-1, : tiny.TURN_ID + 1].detach()
    chosen = logits.gather(1, torch.tensor(reply.token_ids)[:, None])[:, 0]
    assert len(chosen) == 3 and (logits.max(1).values - chosen).max() < 0.3 * logits.std()


def test_an_expert_that_costs_more_gets_more_bits_within_the_size(tmp_path, text_file, run_folder):
    model = tiny.model_of("mixtral")
    model.model.layers[0].mlp.experts.down_proj[2] *= 8
    teacher = tiny.save_teacher(tmp_path / "teacher", model)
    quantize(teacher, tmp_path / "run", calibration=text_file, **tiny.sized(130_000))
    pack(tmp_path / "run", tmp_path / "m.sqpk")
    file = read(tmp_path / "m.sqpk")
    stack = file.manifest.layers["model.layers.0.mlp.experts.down_proj"]
    first, second, costly, last = (stack.expert(index).bits for index in range(4))
    assert costly > max(first, second, last) and file.size <= 130_000
    assert (file.format_version, read(RunFolder(run_folder).result).format_version) == (4, 3)


@pytest.mark.parametrize("family", [f for f in tiny.FAMILIES if not f.startswith("gemma")])
def test_from_quantize_to_generate_with_factors(tmp_path, family):
    model = tiny.model_of(family)
    # No factors can follow weights of pure noise, but they can follow a few directions.
    layers = find_structure(tiny.model_of(family)).layers
    weights = [
        model.get_parameter(name if layer.experts else f"{name}.weight")
        for name, layer in layers.items()
    ]
    for weight in weights:
        left, right = torch.randn_like(weight[..., :4]), torch.randn_like(weight[..., :4, :])
        weight.copy_(0.02 * left @ right)
    teacher = tiny.save_teacher(tmp_path / "teacher", model)
    settings = tiny.FAST | dict(bits=1.5, admm_iterations=20)
    result = quantize(teacher, tmp_path / "run", **settings)
    summary = pack(tmp_path / "run", tmp_path / "m.sqpk", table_bits=16)
    assert summary.ranks == result.ranks and 0.7 < summary.bpw / 1.5 <= 1
    ids = RunFolder(tmp_path / "run").load(HELD_OUT)["ids"]
    wanted = model(ids).logits
    kl = tiny.kl_between(wanted, load_transformers(tmp_path / "m.sqpk")(ids).logits)
    assert kl == pytest.approx(result.held_out_kl, rel=0.02)
    for weight in weights:
        weight.zero_()
    kl_without_layers = tiny.kl_between(wanted, model(ids).logits)
    is_mixture = "moe" in family  # where one other choice of expert changes much
    assert kl < (0.4 if is_mixture else 0.2) * kl_without_layers


def test_factors_are_fitted_and_tuned_behind_blocks_that_share_their_cache(text_file, tmp_path):
    teacher = tiny.save_teacher(tmp_path / "teacher", tiny.model_of("gemma4_text"))
    kls = [
        divergence(
            teacher,
            text_file,
            tmp_path / str(epochs),
            bits=1.4,
            block_epochs=epochs,
            distill_epochs=0,
        )
        for epochs in (0, 6)
    ]
    assert kls[1] < 0.9 * kls[0]


def test_each_stage_brings_the_student_closer(teacher, text_file, tmp_path):
    stages = [
        dict(block_epochs=0, distill_epochs=0),
        dict(distill_epochs=0),
        dict(distill_sign_rate=3e-3, distill_epochs=3),
    ]
    kls = [
        divergence(
            teacher, text_file, tmp_path / str(i), **dict(samples=32, block_epochs=1) | stage
        )
        for i, stage in enumerate(stages)
    ]
    assert kls[0] > 1.1 * kls[1] and kls[1] > 1.1 * kls[2]


@pytest.mark.parametrize(
    "settings",
    [
        dict(preset="paper", fp_epochs=1, probe_iterations=3, layer_epochs="by_role"),
        dict(preset="nanoquant", block_epochs=8),
        dict(preset="default", distill_vocabulary=64, varied_windows=8),
        dict(curvature="nkp", curvature_passes=2, tempering=1.0, fresh_input=False),
    ],
    ids=lambda settings: settings.get("preset", "nkp"),
)
def test_other_recipes_beat_an_untuned_diagonal_fit(teacher, text_file, tmp_path, settings):
    untuned = dict(preset="nanoquant", fp_epochs=0, block_epochs=0, distill_epochs=0)
    bare = divergence(teacher, text_file, tmp_path / "bare", **untuned)
    assert divergence(teacher, text_file, tmp_path / "run", **settings) < 0.98 * bare


def test_verify_equals_stock_transformers_on_the_unpacked_folder(
    export, quantized, teacher, text_file, tmp_path
):
    export("unpack", quantized, "-o", tmp_path / "dense")
    arguments = "--teacher", teacher, "--text", text_file, "--seq-len", 50, "--windows", 7, "--json"
    found = json.loads(export("verify", quantized, *arguments).stdout)
    ids = AutoTokenizer.from_pretrained(tmp_path / "dense")(text_file.read_text()).input_ids
    windows = torch.tensor(ids[:350]).view(7, 50)
    with torch.no_grad():
        student, taught = (
            AutoModelForCausalLM.from_pretrained(path)(windows, labels=windows)
            for path in (tmp_path / "dense", teacher)
        )
    p, q = (torch.distributions.Categorical(logits=out.logits[:, :-1]) for out in (taught, student))
    assert found["tokens"] == 7 * 49
    assert found["perplexity"] == pytest.approx(math.exp(student.loss), rel=1e-3)
    assert found["teacher_perplexity"] == pytest.approx(math.exp(taught.loss), rel=1e-4)
    assert found["kl"] == pytest.approx(
        float(torch.distributions.kl_divergence(p, q).mean()), rel=5e-3
    )
    agreement = (p.logits.argmax(2) == q.logits.argmax(2)).float().mean()
    assert found["top1_agreement"] == pytest.approx(float(agreement), abs=0.01)


def test_the_packed_file_is_the_student_that_was_tuned(teacher, text_file, tmp_path, monkeypatch):
    ids, seen, save = torch.tensor([tiny.some_ids(20)]), [], StudentSaver.save
    monkeypatch.setattr(
        StudentSaver,
        "save",
        lambda *given: (seen.append(given[1](ids).logits.detach()), save(*given)),
    )
    quantize(teacher, tmp_path, calibration=text_file, **tiny.FAST | dict(tokens=600))
    pack(tmp_path, tmp_path / "m.sqpk", table_bits=16)
    assert tiny.relative_error(tiny.stock_model(tmp_path / "m.sqpk")(ids).logits, seen[0]) < 3e-3


def test_a_bf16_table_is_kept_as_it_was_and_stored_once(tmp_path, text_file):
    model = tiny.model_of("qwen3").bfloat16()
    quantize(
        tiny.save_teacher(tmp_path / "t", model),
        tmp_path / "run",
        calibration=text_file,
        **tiny.FAST,
    )
    pack(tmp_path / "run", tmp_path / "m.sqpk", table_bits=16)
    file = read(tmp_path / "m.sqpk")
    assert np.array_equal(file.parts("lm_head")["weight"], model.lm_head.weight.view(torch.uint16))
    assert not any(name.startswith("lm_head") for name in file.tensors)
    assert str(tmp_path) not in repr((file.manifest, file.assets))


def test_fewer_table_bits_give_smaller_files_and_larger_errors(run_folder, tmp_path):
    sizes, logits = [], []
    for bits in (16, 8, 4, 3, 2):
        sizes.append(pack(run_folder, tmp_path / f"{bits}.sqpk", table_bits=bits).file_bytes)
        logits.append(
            tiny.stock_model(tmp_path / f"{bits}.sqpk")(torch.tensor([tiny.some_ids(30)])).logits
        )
    errors = [tiny.relative_error(found, logits[0]) for found in logits]
    assert sizes == sorted(sizes, reverse=True) and errors == sorted(errors) and errors[1] < 0.03


def test_one_word_repeated_gives_a_finite_model_and_a_warning(export, teacher, tmp_path):
    (tmp_path / "a.txt").write_text("word " * 14)
    arguments = "--preset", "quick", "--seq-len", 32, "--calibration", tmp_path / "a.txt"
    result = export("quantize", teacher, "-o", tmp_path / "run", *arguments)
    assert "Too little calibration data" in result.stderr and "3 of the" in result.stderr
    logits = tiny.stock_model(RunFolder(tmp_path / "run").result)(
        torch.tensor([tiny.some_ids(9)])
    ).logits
    assert logits.isfinite().all()
