"""The allocator, and a file of a given size."""

import json
import shutil

import numpy as np
import pytest

from shamanq_export import pack, quantize, tune, verify
from shamanq_export.allocate.greedy import Candidate, allocate, levels_of, spent_bits
from shamanq_export.model.shape import Shape
from shamanq_export.run.folder import HELD_OUT, RunFolder, StoredStudent
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from tests import tiny

SIZE = 330_000
SIZED = tiny.sized("330kB")


@pytest.mark.parametrize("budget", [0.6, 1.2, 2, 3.3])
def test_the_bits_are_spent_go_to_the_costly_layers_and_give_the_form(budget):
    shape, costs = Shape(1536, 576), {"cheap": 1.0, "dear": 9.0}
    demands = {
        f"{kind}{n}": Candidate(shape, levels_of(shape, [cost] * 12), "auto")
        for kind, cost in costs.items()
        for n in range(4)
    }
    shares = allocate(demands, budget * 8 * shape.weights)
    bits = {name: spent_bits(shape, share) / shape.weights for name, share in shares.items()}
    assert 0.98 * budget < np.mean([*bits.values()]) <= budget and bits["dear0"] > bits["cheap0"]
    assert all(bool(shares[name].rates) == (own > 1.6) for name, own in bits.items())


def test_within_a_layer_the_costly_segments_get_more():
    shape = Shape(512, 256)
    demand = Candidate(shape, levels_of(shape, [1, 40, 1, 1]), "filtered")
    assert allocate({"layer": demand}, 3 * shape.weights)["layer"].rates == [10, 18, 10, 10]


@pytest.fixture(scope="module")
def sized(tmp_path_factory, text_file):
    folder = tmp_path_factory.mktemp("sized")
    model = tiny.model_of("llama", hidden_size=192, intermediate_size=300)
    for name, weight in model.model.layers[1].mlp.named_parameters():
        weight *= 0.01 if "down" in name else 1  # this part now hardly matters
    teacher = tiny.save_teacher(folder / "teacher", model)
    result = quantize(teacher, folder / "run", calibration=text_file, **SIZED)
    pack(folder / "run", folder / "m.sqpk")
    return folder, result


def test_a_plain_pack_keeps_to_the_size_and_the_idle_layers_get_least(sized):
    folder, result = sized
    file = read(folder / "m.sqpk")
    assert 0.8 * SIZE < file.size <= result.estimated_file_bytes <= SIZE
    busy, idle = (file.manifest.layers[f"model.layers.{n}.mlp.up_proj"] for n in (0, 1))
    assert all(module.filter for module in file.manifest.modules.values())
    assert idle.bits < 0.7 * busy.bits


def test_the_held_out_kl_is_that_of_the_packed_file_with_its_tables(sized):
    folder, result = sized
    ids = RunFolder(folder / "run").load(HELD_OUT)["ids"]
    teacher = tiny.AutoModelForCausalLM.from_pretrained(folder / "teacher").requires_grad_(False)

    def kl(path, end=None):
        ours, theirs = (
            m(ids[:, :end]).logits.log_softmax(2) for m in (tiny.stock_model(path), teacher)
        )
        return float((theirs.exp() * (theirs - ours)).sum(2).mean())

    assert kl(folder / "m.sqpk") == pytest.approx(result.held_out_kl, rel=0.01)
    assert pack(folder / "run", folder / "8.sqpk", table_bits=8).table_bpw > 6
    pack(folder / "run", folder / "2.sqpk", table_bits=2)
    pack(folder / "run", folder / "16.sqpk", table_bits=16)
    for path in (folder / f"{bits}.sqpk" for bits in (2, 8, 16)):
        assert kl(path) != pytest.approx(result.held_out_kl, rel=0.01)
        assert read(path).manifest.training.held_out_kl == pytest.approx(kl(path, -1), rel=0.005)


@pytest.mark.parametrize("start", ["run", "m.sqpk"])
def test_tuning_keeps_the_layers_the_tables_and_the_size(sized, text_file, tmp_path, start):
    folder, result = sized
    given = dict(teacher=folder / "teacher", calibration=text_file, tokens=600)
    assert tune(folder / start, tmp_path / "run", **given).ranks == result.ranks
    assert pack(tmp_path / "run", tmp_path / "m.sqpk").file_bytes <= SIZE
    files = [folder / "m.sqpk", tmp_path / "m.sqpk"]
    np.testing.assert_equal(*(read(path).parts("lm_head") for path in files))
    before, after = (verify(f, teacher=given["teacher"], text=text_file, seq_len=32) for f in files)
    assert after.kl < before.kl


def test_a_size_that_cannot_be_met_names_the_smallest(export, teacher):
    with pytest.raises(ShamanQError, match="smallest file") as refusal:
        quantize(teacher, size="10kB", dry_run=True)
    least = int(str(refusal.value).split()[-2].replace(",", ""))
    plan = json.loads(export("quantize", teacher, "--size", least, "--dry-run", "--json").stdout)
    assert set(plan["ranks"].values()) == {32} and not plan["ranks_final"]
    both = export("quantize", teacher, "--size=1MB", "--bits=2", "--dry-run", status=2)
    assert "not both" in both.stderr


@pytest.mark.parametrize("lost", ["fit", "fit/tables.safetensors"])
def test_a_run_that_lost_its_fit_still_packs_within_the_size(sized, tmp_path, lost):
    run = shutil.copytree(sized[0] / "run", tmp_path / "run")
    (shutil.rmtree if lost == "fit" else type(run).unlink)(run / lost)
    assert 0.8 * SIZE < pack(run, tmp_path / "m.sqpk").file_bytes <= SIZE


def test_a_stopped_or_damaged_run_ends_as_an_unbroken_one(sized, text_file, tmp_path, monkeypatch):
    folder, save = sized[0], StoredStudent.save_block

    def save_then_stop(*given):
        save(*given)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StoredStudent, "save_block", save_then_stop)
        quantize(folder / "teacher", tmp_path / "run", calibration=text_file, **SIZED)
    (tmp_path / "run/fit/tables.safetensors").write_bytes(b"damaged")
    (tmp_path / "run/statistics/sensitivity/model.layers.1.mlp.gate_proj.safetensors").unlink()
    quantize(folder / "teacher", tmp_path / "run", calibration=text_file, **SIZED)
    pack(tmp_path / "run", tmp_path / "m.sqpk")
    np.testing.assert_equal(*(read(f / "m.sqpk").tensors for f in (folder, tmp_path)))


def test_another_size_measures_nothing_again(sized, text_file, tmp_path, monkeypatch):
    folder, first = sized
    monkeypatch.setattr("shamanq_export.model.blocks.ReversibleStream", None)
    given = SIZED | dict(size="270kB", reuse_statistics=folder / "run", calibration=text_file)
    assert quantize(folder / "teacher", tmp_path / "run", **given).held_out_kl > first.held_out_kl
    assert 230_000 < pack(tmp_path / "run", tmp_path / "m.sqpk").file_bytes <= 270_000


def test_near_the_border_a_file_holds_both_forms(sized, text_file, tmp_path):
    teacher, settings = sized[0] / "teacher", tiny.FAST | dict(bits=1.7)
    result = quantize(teacher, tmp_path / "run", calibration=text_file, **settings)
    summary = pack(tmp_path / "run", tmp_path / "m.sqpk", table_bits=16)
    assert {bool(layer["filter"]) for layer in summary.layers.values()} == {True, False}
    assert 1.6 < summary.bpw <= 1.7
    found = verify(tmp_path / "m.sqpk", teacher=teacher, text=text_file, seq_len=32).kl
    assert found == pytest.approx(result.held_out_kl, rel=0.3)


def test_budgets_that_cannot_be_met_are_refused(run_folder, teacher, tmp_path):
    with pytest.raises(ShamanQError, match="from 2 to 8"):
        pack(run_folder, tmp_path / "m", table_bits=1)
    with pytest.raises(ShamanQError, match=r"need 1\.5 bits"):
        quantize(teacher, bits=1.2, form="filtered", dry_run=True)
    with pytest.raises(ShamanQError, match="form=factors"):
        quantize(teacher, stages=1, dry_run=True)
