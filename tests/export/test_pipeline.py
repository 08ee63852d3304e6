import json
import math
import shutil

import numpy as np
import pytest
import torch

from shamanq_export import pack, quantize, verify
from shamanq_export.method.tuning import Tuner
from shamanq_export.run_folder import RunFolder
from shamanq_export.stages import distillation, statistics
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime import load
from tests import tiny


def divergence(teacher, text_file, folder, **settings):
    quantize(teacher, folder, calibration=text_file, **(tiny.FAST | settings))
    pack(folder, folder / "m.sqpk", table_bits=16)
    return verify(folder / "m.sqpk", teacher=teacher, text=text_file, seq_len=32, windows=8).kl


def assert_same_tensors(first, second):
    ours, theirs = (read(RunFolder(folder).result).tensors for folder in (first, second))
    assert ours.keys() == theirs.keys()
    for name in ours:
        np.testing.assert_array_equal(ours[name], theirs[name], name)


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_from_quantize_to_generate(tmp_path, family):
    model = tiny.model_of(family)
    teacher = tiny.save_teacher(tmp_path / "teacher", model)
    result = quantize(teacher, tmp_path / "run", **tiny.FAST)
    summary = pack(tmp_path / "run", tmp_path / "m.sqpk")
    scores = verify(tmp_path / "m.sqpk", teacher=teacher, seq_len=32, windows=4)
    assert summary.ranks == result.ranks and 1.4 < summary.bpw <= 2
    guessing = (
        math.log(tiny.VOCABULARY)
        + torch.distributions.Categorical(logits=model(torch.tensor([tiny.some_ids(32)])).logits)
        .entropy()
        .mean()
        .neg()
    )
    assert scores.kl < guessing  # closer to the teacher than the uniform distribution is
    shutil.rmtree(teacher)
    assert load(tmp_path / "m.sqpk").generate("Hi", max_tokens=3, temperature=0).token_ids


def test_each_stage_brings_the_student_closer(teacher, text_file, tmp_path):
    stages = [dict(block_epochs=0, distill_epochs=0), dict(distill_epochs=0), dict()]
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
        dict(preset="nanoquant", fp_epochs=1),
        dict(preset="default", distill_vocabulary=64),
        dict(curvature="nkp", curvature_passes=2, tempering=1.0, fresh_input=False),
    ],
    ids=lambda settings: settings.get("preset", "nkp"),
)
def test_other_recipes_do_about_as_well(teacher, text_file, tmp_path, quantized, settings):
    usual = verify(quantized, teacher=teacher, text=text_file, seq_len=32, windows=8).kl
    assert divergence(teacher, text_file, tmp_path, **settings) < 3 * usual


def test_verify_equals_stock_transformers_on_the_unpacked_folder(
    export, quantized, teacher, text_file, tmp_path
):
    from transformers import AutoModelForCausalLM, AutoTokenizer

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
    from shamanq_export import quantizing

    ids, seen, save = torch.tensor([tiny.some_ids(20)]), [], quantizing.save_result
    monkeypatch.setattr(
        quantizing,
        "save_result",
        lambda job, *rest: (seen.append(job.model(ids).logits), save(job, *rest)),
    )
    quantize(teacher, tmp_path, calibration=text_file, **tiny.FAST)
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
    assert sizes == sorted(sizes, reverse=True) and errors == sorted(errors) and errors[1] < 0.02


def test_one_word_repeated_gives_a_finite_model_and_a_warning(export, teacher, tmp_path):
    (tmp_path / "a.txt").write_text("word " * 14)
    arguments = "--preset", "quick", "--seq-len", 32, "--calibration", tmp_path / "a.txt"
    result = export("quantize", teacher, "-o", tmp_path / "run", *arguments)
    assert "Too little calibration data" in result.stderr and "3 of the" in result.stderr
    logits = tiny.stock_model(RunFolder(tmp_path / "run").result)(
        torch.tensor([tiny.some_ids(9)])
    ).logits
    assert logits.isfinite().all()


def test_curvature_in_groups_gives_the_same_model(
    teacher, text_file, run_folder, tmp_path, monkeypatch
):
    monkeypatch.setattr(statistics, "_within_budget", lambda _, layers: [[name] for name in layers])
    quantize(teacher, tmp_path, calibration=text_file, **tiny.FAST)
    assert_same_tensors(run_folder, tmp_path)


@pytest.mark.parametrize(
    "settings", [{}, dict(ranks="measured", probe_iterations=2, refreshes=1)], ids=str
)
def test_a_run_stopped_again_and_again_ends_with_the_same_bits(
    teacher, tmp_path, monkeypatch, settings
):
    recipe = tiny.FAST | settings | dict(samples=3, distill_vocabulary=64)
    quantize(teacher, tmp_path / "whole", **recipe)
    monkeypatch.setattr(distillation, "_CHECKPOINT_SECONDS", 0)
    save, stopped_after = RunFolder.save, []

    def save_then_stop(self, piece, tensors):
        save(self, piece, tensors)
        kind = piece if piece.startswith("blocks") else piece.split("/")[0]
        if stopped_after.count(kind) < (2 if kind == "distillation" else 1):
            stopped_after.append(kind)
            raise KeyboardInterrupt

    monkeypatch.setattr(RunFolder, "save", save_then_stop)
    while not RunFolder(tmp_path / "cut").result.exists():
        try:
            quantize(teacher, tmp_path / "cut", **recipe)
        except KeyboardInterrupt:
            continue
    assert {"windows", "curvature-0", "blocks/0", "blocks/1", "distillation"} <= set(stopped_after)
    assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


def test_ctrl_c_says_how_to_go_on_and_pack_waits(export, teacher, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Tuner, "step", interrupt)
    arguments = "--preset", "quick", "--samples", 2, "--seq-len", 16
    assert (
        "same command again"
        in export("quantize", teacher, "-o", tmp_path, *arguments, status=1).stderr
    )
    assert "not finished" in export("pack", tmp_path, "-o", tmp_path / "m.sqpk", status=1).stderr


def test_a_changed_request_is_refused_and_the_folder_stays_whole(
    teacher, text_file, run_folder, tmp_path
):
    before = {path: path.read_bytes() for path in run_folder.glob("[!.]*")}
    (tmp_path / "other.txt").write_text(tiny.prose(seed=1))
    changed = tiny.model_of("gpt2")
    changed.transformer.h[1].mlp.c_fc.weight[3, 3] += 1
    for model, text, settings, named in [
        (teacher, text_file, dict(seed=5), "seed was 0 and is now 5"),
        (teacher, tmp_path / "other.txt", {}, "calibration_sha256 was"),
        (tiny.save_teacher(tmp_path / "m", changed), text_file, {}, "model_sha256 was"),
    ]:
        with pytest.raises(ShamanQError, match=named):
            quantize(model, run_folder, calibration=text, **tiny.FAST | settings)
    assert quantize(teacher, run_folder, calibration=text_file, **tiny.FAST).ranks
    assert before == {path: path.read_bytes() for path in run_folder.glob("[!.]*")}


def test_a_folder_in_use_or_of_other_files_is_refused(teacher, tmp_path):
    with (
        RunFolder(tmp_path / "busy").claimed({}),
        pytest.raises(ShamanQError, match="Another process"),
    ):
        quantize(teacher, tmp_path / "busy", **tiny.FAST)
    with pytest.raises(ShamanQError, match="not a run folder"):
        quantize(teacher, teacher, **tiny.FAST)
