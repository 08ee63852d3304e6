"""Runs that earlier releases began, as they left them in tests/golden/stopped-v*."""

import json
import shutil
from pathlib import Path

import pytest

from shamanq_export import pack, quantize, tune, verify
from shamanq_export.factors import method
from shamanq_export.run.folder import RunFolder
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from tests import tiny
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


def count_fits(monkeypatch):
    """The list gets an entry for each layer that is factorized."""
    factorize, fitted = method.factorize, []

    def counted(**arguments):
        fitted.append(arguments["rank"])
        return factorize(**arguments)

    monkeypatch.setattr(method, "factorize", counted)
    return fitted


def kl_of(file):
    return verify(file, teacher="teacher", text="text.txt", seq_len=16).kl


@pytest.mark.parametrize(("run", "fits", "steps"), [("in-a-block", 2, 8), ("in-training", 0, 3)])
def test_a_stopped_run_goes_on_from_where_it_was(monkeypatch, run, fits, steps):
    fitted = count_fits(monkeypatch)
    assert quantize("teacher", run, **COMMAND).trained_tokens == 8 * 16
    assert len(fitted) == fits and sum("loss" in point for point in metrics_of(Path(run))) == steps
    assert kl_of(RunFolder(Path(run)).result) == pytest.approx(kl_of("finished.sqpk"), rel=0.1)
    fitted.clear()
    quantize("teacher", run, **COMMAND)
    pack(run, "m.sqpk", table_bits=16)
    assert not fitted and kl_of("m.sqpk") == pytest.approx(kl_of("finished.sqpk"), rel=0.1)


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
    monkeypatch.setattr("shamanq_export.factors.statistics.CurvatureFit", None)
    given = COMMAND | dict(
        bits=2.5, form="factors", held_out_samples=2, reuse_statistics="in-a-block"
    )
    quantize("teacher", "other", **given)
    assert kl_of("other/model-16.sqpk") < 1.2 * kl_of("finished.sqpk")


def test_it_goes_on_with_no_network(monkeypatch, caplog):
    serve_data_sets(monkeypatch, offline=True)
    quantize("teacher", "in-training", **COMMAND | dict(calibration="some/data"))
    assert kl_of("in-training/model-16.sqpk") == pytest.approx(kl_of("finished.sqpk"), rel=0.1)
    assert "goes on with the samples it has" in caplog.text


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
    assert result.held_out_kl < RunFolder(stacked / "finished").load_record().history["best_kl"]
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


_THIRD = dict(samples=3, seq_len=16, held_out_samples=1, calibration="text.txt", precision="fp32")
FILTERED = _THIRD | dict(size="75kB")
FACTORS = _THIRD | dict(bits=2.0, form="factors", admm_iterations=6, curvature_passes=1)
FACTORS |= dict(eigenvalues=8, varied_windows=2, evaluations=2)


@pytest.fixture
def third():
    """Runs of version 3 with each form of layer, by the same teacher."""
    return shutil.copytree(GOLDEN.with_name("stopped-v3"), Path("v3"))


@pytest.mark.parametrize(
    ("run", "command", "fits"),
    [
        ("factors-in-a-block", FACTORS, 2),
        ("factors-in-training", FACTORS, 0),
        ("filtered-in-the-blocks", FILTERED, 0),
    ],
)
def test_a_stopped_run_of_version_3_ends_as_its_release_ended_it(
    third, monkeypatch, run, command, fits
):
    fitted = count_fits(monkeypatch)
    first_block = (third / run / "fit/block-0.safetensors").read_bytes()
    quantize("teacher", third / run, **command)
    assert len(fitted) == fits
    assert (third / run / "fit/block-0.safetensors").read_bytes() == first_block
    pack(third / run, "m.sqpk")
    finished = third / f"{run.partition('-')[0]}.sqpk"
    ours, theirs = (read(path).manifest.layers.values() for path in ("m.sqpk", finished))
    assert [layer.bits for layer in ours] == [layer.bits for layer in theirs]
    # Another processor rounds otherwise, so the signs need not be the same.
    assert kl_of("m.sqpk") == pytest.approx(kl_of(finished), rel=0.1)


@pytest.mark.parametrize(("run", "command"), [("factors", FACTORS), ("filtered", FILTERED)])
def test_a_finished_run_of_version_3_is_not_done_again(third, run, command):
    quantize("teacher", third / run, **command)
    tiny.assert_same_tensors(third / run, GOLDEN.with_name("stopped-v3") / run)
