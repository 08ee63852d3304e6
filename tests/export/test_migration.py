"""Runs that the last release began, as it left them in tests/golden/stopped-v1."""

import json
import shutil
from pathlib import Path

import pytest

from shamanq_export import pack, quantize, tune, verify
from shamanq_export.fitting import reconstruction
from shamanq_export.runs.folder import RunFolder
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from tests.export.steering import metrics_of, serve_data_sets

GOLDEN = Path(__file__).parents[1] / "golden" / "stopped-v1"
COMMAND = dict(preset="quick", bits=2.0, samples=3, seq_len=16, admm_iterations=6)
COMMAND |= dict(varied_windows=2, curvature="diagonal", calibration="text.txt")


def edit_request(run, **changes):
    record = json.loads(Path(run, "run.json").read_text())
    record["request"] |= changes
    Path(run, "run.json").write_text(json.dumps(record))


@pytest.fixture(autouse=True)
def _golden_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(GOLDEN, tmp_path / "golden"))


def kl_of(file):
    return verify(file, teacher="teacher", text="text.txt", seq_len=16).kl


@pytest.mark.parametrize(("run", "fits", "steps"), [("in-a-block", 2, 8), ("in-training", 0, 3)])
def test_a_stopped_run_goes_on_from_where_it_was(monkeypatch, run, fits, steps):
    factorize, fitted = reconstruction.factorize, []
    monkeypatch.setattr(
        reconstruction, "factorize", lambda *g: (fitted.append(g), factorize(*g))[1]
    )
    assert quantize("teacher", run, **COMMAND).trained_tokens == 8 * 16
    assert len(fitted) == fits and sum("loss" in point for point in metrics_of(Path(run))) == steps
    assert kl_of(RunFolder(Path(run)).result) == pytest.approx(kl_of("finished.sqpk"), rel=0.1)
    assert quantize("teacher", run, **COMMAND).held_out_kl and pack(run, "m.sqpk")


def test_it_keeps_the_settings_that_it_stored_and_refuses_others():
    before = {path: path.read_bytes() for path in Path("in-a-block").rglob("*.*")}
    with pytest.raises(ShamanQError, match=r"bits was 2\.0 and is now 2\.5"):
        quantize("teacher", "in-a-block", **COMMAND | dict(bits=2.5))
    assert before == {path: path.read_bytes() for path in Path("in-a-block").rglob("[!.]*.*")}
    edit_request("in-a-block", distill_sign_rate=0.0)  # as its planner did when memory was short
    for _ in range(2):
        found = quantize("teacher", "in-a-block", **COMMAND | dict(balance="frobenius")).recipe
        assert (found["distill_sign_rate"], found["balance"]) == (0, "columns")
    assert not Path("in-a-block/earlier").exists()


def test_it_lends_its_curvature_to_another_budget(monkeypatch):
    monkeypatch.setattr("shamanq_export.fitting.statistics.CurvatureFit", None)
    given = COMMAND | dict(
        bits=2.5, form="factors", held_out_samples=2, reuse_statistics="in-a-block"
    )
    assert quantize("teacher", "other", **given).held_out_kl


def test_it_goes_on_with_no_network(monkeypatch, caplog):
    serve_data_sets(monkeypatch, offline=True)
    assert quantize("teacher", "in-training", **COMMAND | dict(calibration="some/data")).held_out_kl
    assert "goes on with the windows it has" in caplog.text


def test_a_finished_run_stays_as_it_is_and_can_be_tuned():
    shutil.rmtree("in-training/work")
    shutil.copy("finished.sqpk", "in-training/model-16.sqpk")
    record = Path("in-training/run.json").read_bytes()
    assert quantize("teacher", "in-training", **COMMAND).held_out_kl is None
    with pytest.raises(ShamanQError, match="varied_windows was 2 and is now 4"):
        quantize("teacher", "in-training", **COMMAND | dict(varied_windows=4))
    assert Path("in-training/run.json").read_bytes() == record
    tune("in-training", "tuned", teacher="teacher", calibration="text.txt", tokens=1500)
    assert kl_of("tuned/model-16.sqpk") < 0.9 * kl_of("finished.sqpk")


STACKED = dict(preset="quick", size="75kB", samples=3, seq_len=16, admm_iterations=6)
STACKED |= dict(curvature="diagonal", calibration="text.txt", held_out_samples=1, precision="fp32")


@pytest.fixture
def stacked():
    """Runs of version 2 with stacked fits, by the same teacher."""
    return shutil.copytree(GOLDEN.with_name("stopped-v2"), Path("v2"))


def test_a_stopped_run_keeps_its_stacked_block_and_its_tiers(stacked):
    result = quantize("teacher", stacked / "in-a-block", **STACKED)
    summary = pack(stacked / "in-a-block", "m.sqpk")
    stages = [layer["stages"] for layer in summary.layers.values()]
    assert stages == [2] * 4 + [0] * 4 and summary.file_bytes <= 75_000
    assert read("m.sqpk").manifest.tables["transformer.wte"].tiers
    assert result.held_out_kl < RunFolder(stacked / "finished").record().history["best_kl"]
    assert quantize("teacher", stacked / "in-a-block", **STACKED).held_out_kl == result.held_out_kl


@pytest.mark.parametrize("start", ["v2/finished", "before.sqpk"])
def test_a_finished_run_of_stacked_fits_stays_and_can_be_tuned(stacked, start):
    before = RunFolder(stacked / "finished").result.read_bytes()
    quantize("teacher", stacked / "finished", **STACKED)
    assert RunFolder(stacked / "finished").result.read_bytes() == before
    pack(stacked / "finished", "before.sqpk")
    tune(start, "tuned", teacher="teacher", calibration="text.txt", tokens=1500)
    assert {layer["stages"] for layer in pack("tuned", "after.sqpk").layers.values()} == {2}
    assert kl_of("after.sqpk") < 0.9 * kl_of("before.sqpk")
