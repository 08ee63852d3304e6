import gc
import json
import math
from itertools import count, islice

import pytest
import torch

from shamanq_export import pack, quantize, tune, verify
from shamanq_export.cli.display import Timeline
from shamanq_export.config.request import Request
from shamanq_export.data.calibration import reader_for
from shamanq_export.data.openers import OF_PROSE
from shamanq_export.data.supplies import corpus_supplies, sequences_of_budget
from shamanq_export.distill import losses
from shamanq_export.distill.optimizer import (
    Optimizer,
    OptimizerLoop,
    ParameterGroup,
    round_stochastically,
)
from shamanq_export.distill.trainer import Trainer
from shamanq_export.processes import ALONE
from shamanq_export.progress import Progress
from shamanq_export.run.folder import HELD_OUT, SAMPLES, RunFolder
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from tests import tiny
from tests.export.steering import metrics_of, serve_data_sets, training_state_bytes


@pytest.fixture
def again(teacher, text_file, run_folder, tmp_path):
    """Train the shared run's fit once more, under other settings."""

    def train(name="run", **settings):
        given = dict(calibration=text_file, reuse_statistics=run_folder)
        return quantize(teacher, tmp_path / name, **given, **tiny.FAST | settings)

    return train


def test_rounding_keeps_changes_that_are_far_below_bf16s_step():
    values = torch.tensor([1.0, -1.0, 3.0, 0.0])
    for step in range(2000):
        values = round_stochastically(values + 1e-4, step)
        assert torch.equal(values, values.bfloat16().float())
    assert values.tolist() == pytest.approx([1.2, -0.8, 3.2, 0.2], abs=0.03)


def test_the_lean_optimizer_is_adam_where_a_rows_gradients_are_equally_large():
    torch.manual_seed(0)
    start, sizes = 0.1 * torch.randn(6, 40).bfloat16(), torch.logspace(-6, 2, 6)[:, None]
    lean, plain = torch.nn.Parameter(start.clone()), torch.nn.Parameter(start.float())
    ours = Optimizer([ParameterGroup(lean, 0.01)], 0.5)
    theirs = torch.optim.Adam([plain], 0.01, (0.5, 0.99), 1e-12)
    for _ in range(30):
        lean.grad = (sizes * (torch.randn(6, 40) + 0.5).sign()).bfloat16()
        plain.grad = lean.grad.float()
        ours.step(1.0)
        theirs.step()
    assert tiny.relative_error(lean.detach().float() - start, plain.detach() - start) < 0.03


def test_a_sign_takes_under_eight_bytes(again, monkeypatch):
    sizes = training_state_bytes(monkeypatch)
    lean, lean_bytes = again("lean", tokens=2000), sizes[-1]
    shapes = {"c_attn": 384, "attn.c_proj": 192, "c_fc": 480, "mlp.c_proj": 480}
    signs = sum(r * d for n, r in lean.ranks.items() for k, d in shapes.items() if n.endswith(k))
    assert 6 < lean_bytes / signs < 7


def test_bf16_trains_as_well_as_fp32(again):
    wide, narrow = (again(p, tokens=1500, precision=p) for p in ("fp32", "bf16"))
    assert (wide.precision, narrow.precision) == ("fp32", "bf16")
    assert wide.held_out_kl != narrow.held_out_kl == pytest.approx(wide.held_out_kl, rel=0.05)


def test_a_run_shows_its_stages_and_figures_and_writes_them_down(
    export, teacher, text_file, tmp_path
):
    flags = tiny.flags_of(tiny.FAST | dict(evaluations=4))
    done = export(
        "quantize", teacher, "-o", tmp_path, "--calibration", text_file, "--tokens=0.5k", *flags
    )
    for words in ("Device: cpu", "Step 5 of 7: blocks", "Held-out KL after the fit", "loss 0."):
        assert words in done.stderr
    points = metrics_of(tmp_path)
    scored = {point["tokens"]: point["held_out_kl"] for point in points if "held_out_kl" in point}
    assert list(scored) == [0, 128, 256, 384, 512] and sum("loss" in p for p in points) == 16
    assert f"Held-out KL {min(scored.values()):.3f} after 512 tokens: it " in done.stdout
    training = read(RunFolder(tmp_path).result).manifest.training
    best = min(scored, key=scored.get)
    assert (training.held_out_kl, training.trained_tokens) == (scored[best], best)


def test_the_held_out_kl_is_that_of_stock_transformers(run_folder, teacher, tmp_path):
    pack(run_folder, tmp_path / "m.sqpk", table_bits=16)
    ids = RunFolder(run_folder).load(HELD_OUT)["ids"]
    p, q = (
        torch.distributions.Categorical(logits=model(ids).logits)
        for model in (tiny.model_of("gpt2"), tiny.stock_model(tmp_path / "m.sqpk"))
    )
    found = read(tmp_path / "m.sqpk").manifest.training.held_out_kl
    assert found == pytest.approx(float(torch.distributions.kl_divergence(p, q).mean()), rel=0.01)


def test_the_time_left_is_the_whole_runs_and_follows_its_pace():
    timeline = Timeline({"one": 100, "two": 400})
    timeline.step = "one"
    assert timeline.title() == "Step 1 of 2"
    assert timeline.seconds_left(1, 30, 100) == pytest.approx(470)
    assert 140 + 400 < timeline.seconds_left(2, 30, 100) < 140 + 800


def test_a_rate_that_ruins_the_student_keeps_the_best_and_says_so(
    again, teacher, text_file, tmp_path, caplog
):
    result = again(distill_scale_rate=0.3, tokens=1000, evaluations=3)
    first, *_, last = (p["held_out_kl"] for p in metrics_of(tmp_path / "run") if "held_out_kl" in p)
    assert last > 2 * first and result.held_out_kl == first
    assert "the best student is kept" in caplog.text and "distill_scale_rate" in caplog.text
    again("untrained", distill_epochs=0)
    tiny.assert_same_tensors(tmp_path / "run", tmp_path / "untrained")


def test_a_model_that_is_too_damaged_gets_a_warning_and_no_advice_to_pack(
    export, text_file, tmp_path
):
    teacher = tiny.save_teacher(tmp_path / "t", tiny.model_of("gpt2", initializer_range=1.0))
    flags = "--calibration", text_file, *tiny.flags_of(tiny.FAST | dict(bits=1))
    done = export("quantize", teacher, "-o", tmp_path / "run", *flags)
    assert "Warning: This model is too damaged" in done.stderr and "Next:" not in done.stderr


def spoil(monkeypatch, what, steps):
    backward, calls = losses.kl_backward, count()

    def spoiled(**arguments):
        if next(calls) not in steps:
            return backward(**arguments)
        if what == "gradient":
            arguments["student_hidden"].register_hook(lambda gradient: gradient * math.inf)
        return backward(**arguments) * (math.nan if what == "loss" else 1)

    monkeypatch.setattr(losses, "kl_backward", spoiled)


@pytest.mark.parametrize("what", ["loss", "gradient"])
def test_a_step_that_is_not_finite_is_skipped_and_counted(
    again, tmp_path, monkeypatch, caplog, what
):
    spoil(monkeypatch, what, [2, 5])
    result, points = again(tokens=1000), metrics_of(tmp_path / "run")
    assert result.held_out_kl == points[-1]["held_out_kl"] < points[0]["held_out_kl"]
    assert (
        points[-1]["skipped_steps"] == 2 and "2 steps of the training were skipped" in caplog.text
    )


@pytest.mark.parametrize(("what", "tokens"), [("loss", 1000), ("gradient", 100)])
def test_a_run_with_no_finite_step_stops_with_the_cause(again, tmp_path, monkeypatch, what, tokens):
    spoil(monkeypatch, what, range(99))
    with pytest.raises(ShamanQError, match=f"The {what} was not finite at .* steps in a row"):
        again(tokens=tokens)
    assert not RunFolder(tmp_path / "run").result.exists()


def test_a_skipped_step_changes_nothing():
    parameter = torch.nn.Parameter(torch.ones(3))
    descent = OptimizerLoop([ParameterGroup(parameter, 0.1)], 5, 0.5, ALONE)

    def backward():
        parameter.grad = torch.tensor([1, math.nan, 1])
        return torch.ones(())

    assert descent.step(range(1), backward) is None and parameter.tolist() == [1, 1, 1]
    assert not any(moment.any() for moment in descent.optimizer.moments(parameter).values())


def test_disk_and_tensors_do_not_grow_with_the_budget(again, tmp_path, monkeypatch):
    evaluate, peaks = Trainer.evaluate, {}

    def watched(self):
        evaluate(self)
        gc.collect()
        alive = sum(o.numel() for o in gc.get_objects() if type(o) is torch.Tensor)
        files = [path for path in (tmp_path / name).rglob("*.*") if path.suffix != ".jsonl"]
        peaks[name] = alive, sum(path.stat().st_size for path in files)

    monkeypatch.setattr(Trainer, "evaluate", watched)
    for name, tokens in ("short", 1000), ("long", 10_000):
        assert again(name, tokens=tokens, distill_batch=4).trained_tokens in range(
            tokens, tokens + 32
        )
    # One-sided: the count is of the whole process, where an earlier test's tensors may be freed.
    for long, short in zip(peaks["long"], peaks["short"], strict=True):
        assert 0 < long <= 1.01 * short


def supplies_of(sources, **settings):
    recipe = Request("quick", dict(samples=2, seq_len=16) | settings).recipe
    calibration = tiny.calibration_of(sources, recipe)
    reader = reader_for(recipe, None, Progress())
    return calibration, corpus_supplies(calibration, reader, tiny.tokenizer_of(), tiny.VOCABULARY)


def stream_of(supplies, length, start=0):
    return list(sequences_of_budget(supplies, length=length, epochs=2, start=start))


def test_the_stream_takes_all_text_but_the_held_out_and_varies_only_what_is_left_over(tmp_path):
    (tmp_path / "a").write_text(text := "".join(f"{i:15d}|" for i in range(40)))
    calibration, supplies = supplies_of([str(tmp_path / "a")])
    samples = calibration.samples(None)
    held_out = {tuple(ids.tolist()) for ids in calibration.held_out(samples, None, Progress())}
    windows = stream_of(supplies, 100)
    seen = [tuple(window.ids.tolist()) for window in windows]
    assert len(held_out) == 4 and not held_out & {*seen, *map(tuple, samples.tolist())}
    assert len({*seen[:36], *held_out}) == len(text) // 16
    assert [window.is_augmented for window in windows] == [True] * 28 + [False] * 72
    assert [tuple(w.ids.tolist()) for w in stream_of(supplies, 100, 61)] == seen[61:]


def test_sources_share_a_budget_evenly_and_a_data_set_is_streamed_past_its_first_part(
    tmp_path, monkeypatch, caplog
):
    (tmp_path / "a").write_text("~" * 64)
    serve_data_sets(monkeypatch)
    calibration, supplies = supplies_of([str(tmp_path / "a"), "some/data"])
    windows = [tuple(w.ids.tolist()) for w in stream_of(supplies, 408)]
    of_file = [place for place, ids in enumerate(windows) if len(set(ids)) == 1]
    assert of_file == list(range(25, 408, 51))
    assert len(set(windows)) > 380 > 4 * calibration.corpora[1].count_sequences(16)
    serve_data_sets(monkeypatch, offline=True)
    assert (
        len(list(islice(supplies[1].sequences_from(0), 400))) == 400 and "used again" in caplog.text
    )


def test_text_too_short_to_spare_any_is_all_learnt_from(teacher, tmp_path):
    (tmp_path / "a.txt").write_text(tiny.prose(20))
    quantize(teacher, tmp_path / "run", calibration=tmp_path / "a.txt", **tiny.FAST)
    samples, held_out = (RunFolder(tmp_path / "run").load(n)["ids"] for n in (SAMPLES, HELD_OUT))
    assert len(samples) == math.ceil(len(tiny.prose(20)) / 32)
    assert all(text.startswith(OF_PROSE) for text in tiny.tokenizer_of().batch_decode(held_out))


@pytest.mark.parametrize("start", ["run", "file"])
def test_tune_lowers_the_held_out_kl_and_leaves_its_input_alone(
    export, run_folder, quantized, teacher, text_file, tmp_path, start
):
    before = {path: path.read_bytes() for path in (quantized, *run_folder.rglob("[!.]*.*"))}
    given = (
        [run_folder]
        if start == "run"
        else [quantized, "--teacher", teacher, "--calibration", text_file]
    )
    command = "tune", *given, "-o", tmp_path / "new", "--tokens", "3k", "--precision=fp32", "--json"
    found = json.loads(export(*command).stdout)
    earlier = read(RunFolder(run_folder).result).manifest.training
    assert metrics_of(tmp_path / "new")[0]["held_out_kl"] == pytest.approx(
        earlier.held_out_kl, rel=0.01
    )
    assert found["held_out_kl"] < 0.8 * earlier.held_out_kl
    assert (found["trained_tokens"], found["device"]) == (3008, "cpu")
    assert before == {path: path.read_bytes() for path in before}
    assert "finished already" in export(*command).stderr
    pack(tmp_path / "new", tmp_path / "m.sqpk")
    assert (
        read(tmp_path / "m.sqpk").manifest.training.trained_tokens == 3008 + earlier.trained_tokens
    )
    (tmp_path / "other.txt").write_text(tiny.prose(seed=3))
    tuned, untuned = (
        verify(file, teacher=teacher, text=tmp_path / "other.txt", seq_len=32, windows=20).kl
        for file in (tmp_path / "m.sqpk", quantized)
    )
    assert tuned < 0.85 * untuned


def test_tune_refuses_what_it_cannot_do(run_folder, quantized, tmp_path):
    other = tiny.save_teacher(tmp_path / "other", tiny.model_of("qwen3"))
    for student, output, settings, words in [
        (run_folder, run_folder, {}, "writes a new run"),
        (run_folder, tmp_path / "new", dict(bits=2), "bits shapes the fit"),
        (run_folder, tmp_path / "new", dict(distill_epochs=0), "trains nothing"),
        (quantized, tmp_path / "new", {}, "--teacher"),
        (quantized, tmp_path / "new", dict(teacher=other), "other layers"),
        (other, tmp_path / "new", {}, "not a run folder"),
    ]:
        with pytest.raises(ShamanQError, match=words):
            tune(student, output, **settings)
    assert not (tmp_path / "new").exists()
