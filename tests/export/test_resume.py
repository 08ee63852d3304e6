import pytest

from shamanq_export import pipeline, quantize
from shamanq_export.method.tuning import Tuner
from shamanq_export.progress import Progress
from shamanq_export.run_folder import RunFolder
from shamanq_export.stages import distillation, reconstruction, statistics
from shamanq_formats import ShamanQError
from tests import tiny


@pytest.mark.parametrize(
    "settings",
    [
        dict(varied_windows=4),
        dict(ranks="measured", probe_iterations=2, refreshes=1),
    ],
    ids=str,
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
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


@pytest.mark.parametrize("schedule", ["joint", "per_layer"])
def test_a_run_stopped_after_every_step_of_a_block_fits_no_layer_twice(
    teacher, tmp_path, monkeypatch, schedule
):
    recipe = tiny.FAST | dict(samples=2, schedule=schedule, fp_epochs=1)
    layers = len(quantize(teacher, tmp_path / "whole", **recipe).ranks)
    save, factorize, fits, stops = RunFolder.save, reconstruction.factorize, [], 0

    def save_then_stop(self, piece, tensors):
        save(self, piece, tensors)
        if piece == "unfinished-block":
            raise KeyboardInterrupt

    def counted(*arguments):
        fits.append(arguments)
        assert len(fits) <= layers
        return factorize(*arguments)

    monkeypatch.setattr(reconstruction, "_CHECKPOINT_SECONDS", 0)
    monkeypatch.setattr(reconstruction, "factorize", counted)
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
    factorize = reconstruction.factorize

    def spoiled(*arguments):
        factors = factorize(*arguments)
        factors.s1[0] = float("nan")
        return factors

    with monkeypatch.context() as patch:
        patch.setattr(reconstruction, "_CHECKPOINT_SECONDS", 0)
        patch.setattr(reconstruction, "factorize", spoiled)
        with pytest.raises(ShamanQError, match=r"The fit of \S+\.0\.\S+ is not finite"):
            quantize(teacher, tmp_path / "cut", **tiny.FAST)
    quantize(teacher, tmp_path / "cut", **tiny.FAST)
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


def test_a_run_stopped_after_its_blocks_does_not_replay_them(teacher, tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    quantize(teacher, tmp_path / "whole", **tiny.FAST)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, "distil", interrupt)
        quantize(teacher, tmp_path / "cut", **tiny.FAST)
    monkeypatch.delattr(pipeline, "Stream")
    quantize(teacher, tmp_path / "cut", **tiny.FAST)
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


def test_finished_blocks_do_not_count_towards_the_time_left(teacher, tmp_path, monkeypatch):
    save, task, steps_of = RunFolder.save, Progress.task, {}

    def save_then_stop(self, piece, tensors):
        save(self, piece, tensors)
        if piece == "blocks/0":
            raise KeyboardInterrupt

    def recorded(self, description, steps):
        steps_of[description] = steps
        return task(self, description, steps)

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


def test_a_folder_in_use_or_of_other_files_is_refused(teacher, tmp_path):
    with (
        RunFolder(tmp_path / "busy").claimed({}),
        pytest.raises(ShamanQError, match="Another process"),
    ):
        quantize(teacher, tmp_path / "busy", **tiny.FAST)
    with pytest.raises(ShamanQError, match="not a run folder"):
        quantize(teacher, teacher, **tiny.FAST)


def test_another_budget_reuses_the_statistics(
    teacher, text_file, run_folder, tmp_path, monkeypatch
):
    settings = tiny.FAST | dict(bits=1.5, calibration=text_file)
    quantize(teacher, tmp_path / "afresh", **settings)
    monkeypatch.delattr(statistics, "_observe")
    quantize(teacher, tmp_path / "reused", reuse_statistics=run_folder, **settings)
    tiny.assert_same_tensors(tmp_path / "afresh", tmp_path / "reused")
    with pytest.raises(ShamanQError, match="curvature_samples was 4 and is now 2"):
        quantize(
            teacher, tmp_path / "no", reuse_statistics=run_folder, curvature_samples=2, **settings
        )
    assert not (tmp_path / "no").exists()
