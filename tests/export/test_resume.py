import shutil
from contextlib import suppress

import pytest

from shamanq_export import pack, quantize, tune
from shamanq_export.distill.optimizer import OptimizerLoop
from shamanq_export.factors import method, reconstruction, statistics
from shamanq_export.progress import Progress
from shamanq_export.run.folder import RunFolder
from shamanq_export.run.locking import claimed
from shamanq_export.run.record import Record
from shamanq_formats import ShamanQError
from tests import tiny
from tests.export.steering import force_plan, metrics_of, serve_data_sets, stop_at_checkpoints


@pytest.mark.parametrize(
    "settings",
    [
        dict(varied_windows=4, precision="bf16"),
        dict(ranks="measured", probe_iterations=2, refreshes=1, tokens=300, distill_batch=2),
    ],
    ids=str,
)
def test_a_run_stopped_again_and_again_ends_with_the_same_bits(
    teacher, tmp_path, monkeypatch, settings
):
    recipe = tiny.FAST | settings | dict(samples=3, distill_vocabulary=64, evaluations=3)
    quantize(teacher, tmp_path / "whole", **recipe)
    save, stopped_after = RunFolder.save, stop_at_checkpoints(monkeypatch, 2)

    def save_then_stop(self, name, tensors):
        save(self, name, tensors)
        kind = name if name.startswith("fit/block") else name.rpartition("/")[0]
        if kind not in stopped_after and (not kind.startswith("training") or "block-0" in name):
            stopped_after.append(kind)
            raise KeyboardInterrupt

    monkeypatch.setattr(RunFolder, "save", save_then_stop)
    while not RunFolder(tmp_path / "cut").result.exists():
        try:
            quantize(teacher, tmp_path / "cut", **recipe)
        except KeyboardInterrupt:
            continue
    assert {"statistics/curvature-0", "fit/block-0", "fit/block-1", "checkpoint"} <= {
        *stopped_after
    }
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")
    whole, cut = ([p | {"seconds": 0} for p in metrics_of(tmp_path / n)] for n in ("whole", "cut"))
    assert whole == cut


@pytest.mark.parametrize(
    "recipe",
    [tiny.FILTERED, tiny.sized("200kB"), tiny.FAST | dict(size="135kB")],
    ids=["filtered by bits", "filtered by size", "factors by size"],
)
def test_a_run_stopped_after_every_file_ends_with_the_same_bits(
    teacher, tmp_path, monkeypatch, recipe
):
    recipe = recipe | dict(samples=2, seq_len=16)
    quantize(teacher, tmp_path / "whole", **recipe)
    save, kinds = RunFolder.save, set()

    def save_then_stop(self, name, tensors):
        save(self, name, tensors)
        kind = name.rpartition("/")[0] if name.startswith("statistics") else name
        if kind not in kinds:
            kinds.add(kind)
            raise KeyboardInterrupt

    monkeypatch.setattr(RunFolder, "save", save_then_stop)
    while not RunFolder(tmp_path / "cut").result.exists():
        with suppress(KeyboardInterrupt):
            quantize(teacher, tmp_path / "cut", **recipe)
    assert {"statistics/sensitivity", "fit/block-0", "fit/block-1"} <= kinds
    for name in "whole", "cut":
        pack(tmp_path / name, tmp_path / f"{name}.sqpk")
    assert (tmp_path / "cut.sqpk").read_bytes() == (tmp_path / "whole.sqpk").read_bytes()


def test_a_run_goes_on_with_less_memory_and_then_with_more(
    teacher, text_file, tmp_path, monkeypatch, caplog
):
    recipe = tiny.FAST | dict(calibration=text_file, tokens=1000)
    whole = quantize(teacher, tmp_path / "whole", **recipe)
    stop_at_checkpoints(monkeypatch, 2, every=8)
    with pytest.raises(KeyboardInterrupt):
        quantize(teacher, tmp_path / "cut", **recipe)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        force_plan(patch, {}, dict(trains_signs=False, recompute=True))
        quantize(teacher, tmp_path / "cut", **recipe)
    assert "only the scales" in caplog.text
    done = quantize(teacher, tmp_path / "cut", **recipe)
    assert done.trained_tokens == whole.trained_tokens
    assert done.held_out_kl == pytest.approx(whole.held_out_kl, rel=0.1)
    assert sum("loss" in point for point in metrics_of(tmp_path / "cut")) == 32


def test_a_run_goes_on_with_no_network(teacher, tmp_path, monkeypatch):
    recipe = tiny.FAST | dict(calibration="some/data-set", tokens=400)
    asked = serve_data_sets(monkeypatch)
    quantize(teacher, tmp_path / "whole", **recipe)
    stop_at_checkpoints(monkeypatch, 1, every=4)
    with pytest.raises(KeyboardInterrupt):
        quantize(teacher, tmp_path / "cut", **recipe)
    assert len(asked) == 2
    asked = serve_data_sets(monkeypatch, offline=True)
    quantize(teacher, tmp_path / "cut", **recipe)
    assert not asked
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


def test_other_training_settings_start_from_the_fit_and_lose_nothing(
    teacher, text_file, run_folder, tmp_path, monkeypatch
):
    recipe, run = tiny.FAST | dict(calibration=text_file), tmp_path / "run"
    shutil.copytree(run_folder, run)
    quantize(teacher, tmp_path / "afresh", tokens=500, **recipe)
    monkeypatch.delattr(method, "factorize")
    monkeypatch.delattr(statistics, "watching_gradients")
    assert quantize(teacher, run, tokens=500, **recipe).trained_tokens == 512
    tiny.assert_same_tensors(tmp_path / "afresh", run)
    quantize(teacher, tmp_path / "reused", tokens=500, reuse_statistics=run_folder, **recipe)
    tiny.assert_same_tensors(tmp_path / "afresh", tmp_path / "reused")
    monkeypatch.delattr(OptimizerLoop, "step")
    assert quantize(teacher, run, **recipe).trained_tokens == 6 * 32
    tiny.assert_same_tensors(run_folder, run)
    tiny.assert_same_tensors(tmp_path / "afresh", *run.glob("earlier/*"))


@pytest.mark.parametrize("schedule", ["joint", "per_layer"])
def test_a_run_stopped_after_every_step_of_a_block_fits_no_layer_twice(
    teacher, tmp_path, monkeypatch, schedule
):
    recipe = tiny.FAST | dict(form="factors", samples=2, schedule=schedule, fp_epochs=1)
    layers = len(quantize(teacher, tmp_path / "whole", **recipe).ranks)
    save, factorize, fits, stops = RunFolder.save, method.factorize, [], 0

    def save_then_stop(self, piece, tensors):
        save(self, piece, tensors)
        if piece == "work/unfinished-block":
            raise KeyboardInterrupt

    def counted(**arguments):
        fits.append(arguments)
        assert len(fits) <= layers
        return factorize(**arguments)

    monkeypatch.setattr(reconstruction, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(method, "factorize", counted)
    monkeypatch.setattr(RunFolder, "save", save_then_stop)
    while not RunFolder(tmp_path / "cut").result.exists():
        try:
            quantize(teacher, tmp_path / "cut", **recipe)
        except KeyboardInterrupt:
            stops += 1
            assert stops < 3 * layers
    assert stops >= len(fits) == layers
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


def test_a_fit_that_is_not_finite_stops_the_run_and_is_not_kept(teacher, tmp_path, monkeypatch):
    quantize(teacher, tmp_path / "whole", **tiny.FAST)
    factorize = method.factorize

    def spoiled(**arguments):
        factors = factorize(**arguments)
        factors.s1[0] = float("nan")
        return factors

    with monkeypatch.context() as patch:
        patch.setattr(reconstruction, "_CHECKPOINT_SECONDS", 0)
        patch.setattr(method, "factorize", spoiled)
        with pytest.raises(ShamanQError, match=r"The fit of \S+\.0\.\S+ is not finite"):
            quantize(teacher, tmp_path / "cut", **tiny.FAST)
    quantize(teacher, tmp_path / "cut", **tiny.FAST)
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


def test_a_run_stopped_after_its_blocks_does_not_replay_them(teacher, tmp_path, monkeypatch):
    quantize(teacher, tmp_path / "whole", **tiny.FAST)
    stop_at_checkpoints(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        quantize(teacher, tmp_path / "cut", **tiny.FAST)
    monkeypatch.delattr(method, "Streams")
    quantize(teacher, tmp_path / "cut", **tiny.FAST)
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


def test_finished_blocks_do_not_count_towards_the_time_left(teacher, tmp_path, monkeypatch):
    save, task, steps_of = RunFolder.save, Progress.task, {}

    def save_then_stop(self, piece, tensors):
        save(self, piece, tensors)
        if piece == "fit/block-0":
            raise KeyboardInterrupt

    def recorded(self, description, total, done=0):
        steps_of[description] = total - done
        return task(self, description, total, done)

    monkeypatch.setattr(RunFolder, "save", save_then_stop)
    monkeypatch.setattr(Progress, "task", recorded)
    with pytest.raises(KeyboardInterrupt):
        quantize(teacher, tmp_path, **tiny.FAST)
    assert steps_of["Blocks"] == 2
    quantize(teacher, tmp_path, **tiny.FAST)
    assert steps_of["Replaying finished blocks"] == steps_of["Blocks"] == 1


def test_ctrl_c_says_how_to_go_on_and_pack_waits(export, teacher, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(OptimizerLoop, "step", interrupt)
    arguments = "--preset", "quick", "--samples", 2, "--seq-len", 16
    assert (
        "same command again"
        in export("quantize", teacher, "-o", tmp_path, *arguments, status=1).stderr
    )
    assert "not finished" in export("pack", tmp_path, "-o", tmp_path / "m.sqpk", status=1).stderr


def test_a_changed_request_is_refused_and_the_folder_stays_whole(
    teacher, text_file, run_folder, tmp_path
):
    before = {path: path.read_bytes() for path in run_folder.rglob("[!.]*.*")}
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
    assert before == {path: path.read_bytes() for path in run_folder.rglob("[!.]*.*")}


def test_weights_are_part_of_a_run_and_tune_keeps_them(teacher, text_file, tmp_path):
    quantize(teacher, tmp_path / "run", calibration=[f"{text_file}@2", "self"], **tiny.FAST)
    with pytest.raises(ShamanQError, match=r"calibration_weights was \[2.0, 1.0\]"):
        quantize(teacher, tmp_path / "run", calibration=[text_file, "self"], **tiny.FAST)
    tune(tmp_path / "run", tmp_path / "tuned", tokens=100)
    assert RunFolder(tmp_path / "tuned").load_record().fit["calibration_weights"] == [2, 1]


def test_no_tokens_train_nothing(teacher, text_file, tmp_path, monkeypatch):
    monkeypatch.delattr("shamanq_export.run.finishing.Trainer")
    settings = {name: value for name, value in tiny.FAST.items() if name != "distill_epochs"}
    result = quantize(teacher, tmp_path, calibration=text_file, tokens=0, **settings)
    assert result.trained_tokens == 0 and result.held_out_kl


def test_a_folder_in_use_or_of_other_files_is_refused(teacher, tmp_path):
    record = Record(fit={"model_sha256": ""}, training={}, recipe={})
    with (
        claimed(RunFolder(tmp_path / "busy"), record, str, Progress()),
        pytest.raises(ShamanQError, match="Another process"),
    ):
        quantize(teacher, tmp_path / "busy", **tiny.FAST)
    with pytest.raises(ShamanQError, match="not a run folder"):
        quantize(teacher, teacher, **tiny.FAST)


def test_another_budget_reuses_the_statistics(
    teacher, text_file, run_folder, tmp_path, monkeypatch
):
    settings = tiny.FAST | dict(bits=1.5, calibration=text_file)
    expected = []
    monkeypatch.setattr(Progress, "expect", lambda _, seconds: expected.append(seconds))
    quantize(teacher, tmp_path / "afresh", **settings)
    monkeypatch.delattr(statistics, "watching_gradients")
    quantize(teacher, tmp_path / "reused", reuse_statistics=run_folder, **settings)
    assert expected[0]["curvature"] > expected[1]["curvature"] == 0 < expected[1]["blocks"]
    tiny.assert_same_tensors(tmp_path / "afresh", tmp_path / "reused")
    with pytest.raises(ShamanQError, match="curvature_samples was 16 and is now 2"):
        quantize(
            teacher, tmp_path / "no", reuse_statistics=run_folder, curvature_samples=2, **settings
        )
    assert not (tmp_path / "no").exists()


def test_only_the_curvature_that_a_recipe_reads_is_stored(
    teacher, text_file, run_folder, tmp_path, caplog
):
    name = "statistics/curvature-0/transformer.h.0.mlp.c_fc"
    stored = RunFolder(run_folder).load(name)
    assert all(key.startswith("g_") for key in stored) and stored["g_vectors"].shape == (384, 128)
    settings = tiny.FAST | dict(calibration=text_file, fresh_input=False, eigenvalues=0)
    quantize(teacher, tmp_path, reuse_statistics=run_folder, **settings)
    assert "gathered again" in caplog.text
    assert {k: v.shape for k, v in RunFolder(tmp_path).load(name).items()} == {
        "a": (96, 96),
        "g": (384, 384),
    }
