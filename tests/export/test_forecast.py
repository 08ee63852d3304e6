import json
import shutil

import pytest

from shamanq_export import forecast, pack, quantize
from shamanq_export.run import forecasting
from shamanq_export.run.folder import RunFolder
from shamanq_export.run.forecasting import Forecast, Size
from shamanq_formats import ShamanQError
from tests import tiny


@pytest.fixture(scope="module")
def measured(tmp_path_factory, text_file):
    folder = tmp_path_factory.mktemp("forecast")
    model = tiny.model_of("llama", hidden_size=192, intermediate_size=256)
    teacher = tiny.save_teacher(folder / "teacher", model)
    given = dict(calibration=text_file, samples=16, seq_len=64, precision="fp32")
    return teacher, given, folder / "run", forecast(teacher, folder / "run", **given).sizes


@pytest.fixture
def later(measured, tmp_path, monkeypatch):
    """`quantize` into a copy of the forecast's folder, with no way to measure again."""
    teacher, given, run, _ = measured
    shutil.copytree(run, tmp_path / "run")
    monkeypatch.setattr("shamanq_export.model.blocks.ReversibleStream", None)
    return lambda **more: quantize(teacher, tmp_path / "run", **given | more)


def test_a_run_reuses_the_forecast_and_comes_near_it(measured, later, tmp_path):
    teacher, given, _, sizes = measured
    assert [size.kl for size in sizes] == sorted((size.kl for size in sizes), reverse=True)
    result = later(size=sizes[4].file_bytes)
    assert result.bpw == pytest.approx(sizes[4].bpw)
    assert sizes[4].kl == pytest.approx(result.held_out_kl, rel=0.2)
    assert pack(tmp_path / "run", tmp_path / "m.sqpk").file_bytes <= sizes[4].file_bytes
    before = RunFolder(tmp_path / "run").load_record()
    assert forecast(teacher, tmp_path / "run", **given).sizes == sizes
    assert RunFolder(tmp_path / "run").load_record() == before
    with pytest.raises(ShamanQError, match="holds another run: bits was"):
        later(size=sizes[5].file_bytes)


@pytest.mark.parametrize("family", ["gpt2", "qwen3_5_moe_text"])
def test_transposed_layers_tied_tables_and_experts_are_simulated(tmp_path, text_file, family):
    teacher = tiny.save_teacher(tmp_path / "teacher", tiny.model_of(family))
    given = dict(calibration=text_file, samples=16, seq_len=32, precision="fp32")
    size = forecast(teacher, tmp_path / "run", **given).sizes[-5]
    result = quantize(teacher, tmp_path / "run", size=size.file_bytes, **given)
    assert size.kl == pytest.approx(result.held_out_kl, rel=0.3)


def test_other_text_settings_are_refused_in_a_forecasts_folder(later):
    with pytest.raises(ShamanQError, match="samples was 16 and is now 8"):
        later(bits=3, samples=8)


@pytest.mark.parametrize(("bias", "misses"), [(3, False), (1 / 3, True)])
def test_a_largest_kl_sets_the_size_and_a_miss_is_told(
    measured, later, tmp_path, monkeypatch, caplog, bias, misses
):
    simulate = forecasting.simulated_kls
    monkeypatch.setattr(forecasting, "simulated_kls", lambda *a: [bias * k for k in simulate(*a)])
    before, aim, after = measured[3][3:6]
    max_kl = bias * aim.kl
    result = later(max_kl=max_kl)
    assert before.file_bytes < result.recipe["size"] < after.file_bytes
    assert (result.held_out_kl > max_kl) == ("misses --max-kl" in caplog.text) == misses
    shutil.rmtree(tmp_path / "run" / "statistics")
    assert later(max_kl=max_kl).held_out_kl == result.held_out_kl


def test_sizes_between_the_rows_follow_the_logarithm_of_the_kl():
    found = Forecast([Size(400_000, 2, 0.4), Size(600_000, 3, 0.1)])
    assert [found.size_for(kl) for kl in (5, 0.2001, 0.1)] == [400_000, 500_000, 600_000]
    with pytest.raises(ShamanQError, match=r"600\.0 kB gives about 0\.1"):
        found.size_for(0.09)


def test_the_command_plots_and_refuses_what_it_cannot_forecast(export, measured, tmp_path):
    teacher, given, run, sizes = measured
    command = ["forecast", teacher, *(f"--{k.replace('_', '-')}={v}" for k, v in given.items())]
    rows = json.loads(export(*command, "-o", run, "--json").stdout)["sizes"]
    assert [Size(**row) for row in rows] == sizes
    bars = [line.count("#") for line in export(*command, "-o", run).stdout.splitlines()[1:]]
    assert len(bars) == len(sizes) and bars[0] == 40 > bars[1] > bars[-1]
    said = export(*command, "-o", tmp_path / "no", "--set=form=factors", status=1).stderr
    assert "Only filtered signs" in said and not (tmp_path / "no").exists()
    export("quantize", teacher, "-o", tmp_path / "no", "--max-kl=0.1", "--bits=3", status=2)
