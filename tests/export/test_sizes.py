"""Stacked fits, tiered tables, and a file of a given size."""

import json

import numpy as np
import pytest
import torch

from shamanq_export import pack, quantize, tune, verify
from shamanq_export.method import stacking, tables
from shamanq_export.method.admm import ANNEALED, PLAIN, Factors, factorize
from shamanq_export.method.factorized import FactorizedLinear
from shamanq_export.method.metric import prepare_side, squared_norm
from shamanq_export.method.packed_tables import packed_table, restored_weight, tiered_bytes
from shamanq_export.method.ranks import Shape
from shamanq_export.method.stages import factorize_in_stages, lost_length
from shamanq_export.runs.folder import HELD_OUT, RunFolder
from shamanq_formats import ShamanQError
from shamanq_formats.dense import dense_layer
from shamanq_formats.manifest import Layer, Table
from shamanq_formats.reader import read
from tests import tiny

SIZE = 330_000
SIZED = {k: v for k, v in tiny.FAST.items() if k != "bits"} | dict(size="330kB", stages=0)


def solver(rank, iterations=20):
    def solve(target, g, a, schedule):
        return factorize(target, g, a, rank, iterations, torch.Generator(), schedule=schedule)

    return solve


def uneven_side(size):
    tokens = torch.randn(2 * size, size) * torch.linspace(0.3, 2, size)
    return prepare_side(tokens.T @ tokens).tempered(0.6)


def test_three_stages_beat_one_fit_of_three_bits():
    weight, side = torch.randn(256, 256), prepare_side(torch.ones(256))

    def error(stages):
        fits, left = factorize_in_stages(weight, side, side, stages, solver(384 // stages - 16))
        torch.testing.assert_close(sum(stage.dense() for stage in fits) + left, weight)
        return left.square().mean()

    assert error(3) < 0.75 * error(1)


def test_annealing_gets_further_in_the_same_iterations():
    weight, g, a = torch.randn(256, 192), uneven_side(256), uneven_side(192)
    plain, annealed = (
        squared_norm(weight - solver(96, 12)(weight, g, a, schedule).dense(), a, g)
        for schedule in (PLAIN, ANNEALED)
    )
    assert annealed < 0.93 * plain


def test_a_stack_keeps_the_weights_length_for_little_more_error():
    weight, g, a = torch.randn(256, 192), uneven_side(256), uneven_side(192)
    closest = weight
    for _ in range(3):
        closest = closest - solver(128)(closest, g, a, ANNEALED).dense()
    left = factorize_in_stages(weight, g, a, 3, solver(128))[1]
    pull = g.times(a.times(weight.T).T)
    assert abs((left * pull).sum()) < 0.5 * (closest * pull).sum()
    assert squared_norm(left, a, g) < 1.15 * squared_norm(closest, a, g)


def test_an_input_that_was_never_seen_is_not_blown_up():
    weight, tokens = torch.randn(64, 48), torch.randn(20, 48) * (torch.arange(48) > 3)
    g, a = prepare_side(torch.ones(64)), prepare_side(tokens.T @ tokens)
    assert lost_length(weight, 0.01 * weight, g, a).norm() < 0.5 * weight.norm()
    assert not lost_length(0 * weight, 0 * weight, g, a).any()


def test_a_stacked_layer_is_the_sum_of_its_stages_through_training_and_packing():
    stages = [
        Factors(torch.randn(40, 32), torch.randn(33, 32), torch.rand(40) / size, torch.rand(33))
        for size in (1, 2, 4)
    ]
    bias, center, x = torch.randn(40), torch.randn(33), torch.randn(7, 33, requires_grad=True)
    layer = FactorizedLinear.from_stages(stages, bias, center, relative=True)
    weight = sum(stage.dense() for stage in stages)
    layer(x).sum().backward()
    assert tiny.relative_error(x.grad[0], weight.sum(0)) < 1e-5
    for parameter in layer.parameters():
        parameter += 0.1 * torch.randn_like(parameter) * (parameter.ndim == 1)
    again = FactorizedLinear.from_state(layer.state_dict(), relative=True)
    parts, x = {name: part.numpy() for name, part in again.deployed().items()}, x.detach()
    deployed = x.numpy() @ dense_layer(Layer(40, 33, 96, stages=3), parts).T + parts["bias"]
    assert tiny.relative_error(deployed, layer(x)) < 2e-3


@pytest.mark.parametrize("budget", [0.6, 1.2, 2, 3.3])
def test_the_bits_are_spent_and_go_to_the_costly_layers(budget):
    shapes = {f"{kind}{n}": Shape(1536, 576) for kind in ("cheap", "dear") for n in range(4)}
    probes = {name: (1.0, 9.0 if "dear" in name else 1.0) for name in shapes}
    allowed = budget * sum(shape.weights for shape in shapes.values())
    rungs = stacking.climb(shapes, stacking.targets_from_costs(shapes, probes, budget), allowed)
    bits = {name: rung.bits(shapes[name]) / shapes[name].weights for name, rung in rungs.items()}
    assert 0.98 * budget < np.mean([*bits.values()]) <= budget and bits["dear0"] > bits["cheap0"]
    assert all((rungs[name].stages > 1) == (b > 1.6) for name, b in bits.items())


@pytest.mark.parametrize("bits", [2, 2.5, 3])
def test_tiers_keep_to_their_bits_and_favour_likely_tokens(bits):
    weight, frequencies = torch.randn(8000, 256), 1 / torch.arange(1, 8001)
    statistics = {"moment": torch.eye(256), "frequencies": frequencies / frequencies.sum()}
    table, parts = packed_table(weight, bits, statistics, tiered=True, is_head=True)
    size = sum(part.nbytes for part in parts.values())
    assert size <= tiered_bytes(Table(8000, 256), bits) <= np.ceil(1.02 * bits * weight.numel() / 8)
    errors = (restored_weight(table, parts) - weight).square().mean(1)
    assert errors[:100].mean() < 0.2 * errors[-100:].mean()


def test_rounding_keeps_a_rows_own_logit():
    rows, basis = torch.randn(500, 128), torch.linalg.qr(torch.randn(128, 128)).Q
    spread = basis * torch.arange(1, 129) ** -0.6
    grid = tables.round_rows(rows, 2, tables.feedback_for(spread @ spread.T, torch.ones(128)))
    rounded = grid.scale.float()[:, None] * (2.0 * grid.codes - 3)
    inputs = rows @ basis @ spread.T  # each makes its own row's token likely
    assert float((rounded * inputs).sum() / (rows * inputs).sum()) == pytest.approx(1, abs=0.025)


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
    file, ranks = read(folder / "m.sqpk"), result.ranks
    assert 0.8 * SIZE < file.size <= result.estimated_file_bytes <= SIZE
    assert file.format_version == 2 and max(n.stages for n in file.manifest.layers.values()) > 1
    assert ranks["model.layers.1.mlp.up_proj"] < 0.7 * ranks["model.layers.0.mlp.up_proj"]


def test_the_held_out_kl_is_that_of_the_packed_file_with_its_tables(sized):
    folder, result = sized
    ids = RunFolder(folder / "run").load(HELD_OUT)["ids"]
    teacher = tiny.AutoModelForCausalLM.from_pretrained(folder / "teacher").requires_grad_(False)

    def kl(path):
        ours, theirs = (m(ids).logits.log_softmax(2) for m in (tiny.stock_model(path), teacher))
        return float((theirs.exp() * (theirs - ours)).sum(2).mean())

    assert kl(folder / "m.sqpk") == pytest.approx(result.held_out_kl, rel=0.01)
    assert pack(folder / "run", folder / "8.sqpk", table_bits=8).table_bits == 8
    assert kl(folder / "8.sqpk") != pytest.approx(result.held_out_kl, rel=0.01)


@pytest.mark.parametrize("start", ["run", "m.sqpk"])
def test_tuning_keeps_the_stages_the_tables_and_the_size(sized, text_file, tmp_path, start):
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


def test_what_needs_nothing_newer_is_packed_as_version_1(run_folder, tmp_path):
    versions = [pack(run_folder, tmp_path / "m", table_bits=b).format_version for b in (None, 8, 3)]
    assert versions == [1, 1, 2]
    with pytest.raises(ShamanQError, match="from 2 to 8"):
        pack(run_folder, tmp_path / "m", table_bits=1)
