"""Each part of the paper's method, by its own effect."""

import json

import pytest
import torch

from shamanq_export import quantize
from shamanq_export.fitting.reconstruction import BlockReconstruction
from shamanq_export.fitting.statistics import StoredCurvature
from shamanq_export.method.curvature import unit_trace
from shamanq_export.method.tuning import block_loss
from shamanq_export.models.replay import input_of
from tests import tiny

BARE = tiny.FAST | dict(preset="paper", ranks="uniform", refreshes=0, curvature_passes=1, bits=1.0)
BARE |= dict(fp_epochs=0, block_epochs=0, distill_epochs=0, samples=12)


@pytest.fixture
def fit(teacher, text_file, tmp_path):
    def run(**settings):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        return quantize(teacher, folder, calibration=text_file, **BARE | settings)

    return run


def around(monkeypatch, method, measure):
    """The list gets what `measure` finds before and after each call."""
    found, original = [], getattr(BlockReconstruction, method)

    def watched(self, *given):
        before = measure(self, *given)
        result = original(self, *given)
        found.append((before, measure(self, *given)))
        return result

    monkeypatch.setattr(BlockReconstruction, method, watched)
    return found


def block_error(work, *_):
    windows = range(len(work.inputs.ids))
    return sum(
        float((work.inputs.through(work.block, w) - work.targets[w]).square().mean())
        for w in windows
    )


def given_to(work, layer):
    module = work.model.get_submodule(layer)
    windows = range(len(work.inputs.ids))
    return torch.cat(
        [input_of(module, lambda w=w: work.inputs.through(work.block, w)) for w in windows]
    )


def test_tune_fp_lets_the_dense_layers_make_up_for_the_error_so_far(fit, monkeypatch):
    errors = around(monkeypatch, "_tune_full_precision", block_error)
    fit(fp_epochs=4, fp_rate=1e-3)
    assert len(errors) == 8 and errors[0][0] < 1e-9
    assert all(after < 0.95 * before for before, after in errors[1:])


@pytest.mark.parametrize("retunes", [False, True])
def test_a_tuned_layer_is_frozen_unless_the_recipe_says_otherwise(fit, monkeypatch, retunes):
    def first_layer(work, *_):
        return torch.cat([p.flatten() for p in work.block.module.attn.c_attn.parameters()])

    states = around(monkeypatch, "_tune_factors", first_layer)
    fit(block_epochs=1, fp_epochs=1, samples=2, **(dict(retune_layers=True) if retunes else {}))
    assert [not torch.equal(*pair) for pair in states] == [True, retunes, retunes, retunes] * 2


def test_the_fresh_statistic_is_the_moment_of_what_the_layer_is_given_now(fit, monkeypatch):
    errors, original = [], BlockReconstruction._fresh_input

    def watched(work, layers):
        fresh = original(work, layers)
        x = given_to(work, layers[0])
        eye, stale = torch.eye(x.shape[1]), work.curvature.side(layers[0], "a")
        wanted = 0.8 * unit_trace(x.T @ x) + 0.2 * eye
        errors.append(
            [tiny.relative_error(unit_trace(s.times(eye)), wanted) for s in (*fresh.sides, stale)]
        )
        return fresh

    monkeypatch.setattr(BlockReconstruction, "_fresh_input", watched)
    fit(refreshes=1)
    assert len(errors) == 8 and all(now < 0.01 and 5 * now < stale for now, stale in errors[1:])


def test_the_fresh_statistic_brings_a_layer_closer_on_what_it_is_given_now(fit, monkeypatch):
    def output(work, layers):
        return work.model.get_submodule(layers[0])(given_to(work, layers[0]))

    outputs = around(monkeypatch, "_factorize", output)
    for fresh in True, False:
        fit(refreshes=1, admm_iterations=20, fresh_input=fresh)
    errors = [tiny.relative_error(after, before) for before, after in outputs]
    assert sum(errors[1:8]) < 0.9 * sum(errors[9:])


def test_a_corrected_target_makes_up_for_the_error_so_far(fit, monkeypatch):
    errors = around(monkeypatch, "run", block_error)
    for corrected in True, False:
        fit(bits=2.0, admm_iterations=20, corrected_target=corrected)
    assert all(ours[1] < 0.9 * plain[1] for ours, plain in zip(errors[:2], errors[2:], strict=True))


def test_a_refresh_measures_later_layers_through_the_blocks_that_are_quantized(fit, monkeypatch):
    layer, found = "transformer.h.1.attn.c_attn", {}

    def measure(work):
        if work.block.index == 1 and not found:
            x, stored = given_to(work, layer), work.curvature
            found.update(now=unit_trace(x.square().sum(0)), first=stored.whole(layer, 0).a)
            found["used"] = unit_trace(stored.side(layer, "a").scale.square())

    around(monkeypatch, "run", measure)
    fit(refreshes=1, curvature="diagonal", input_shrinkage=0.0)
    assert tiny.relative_error(found["used"], found["now"]) < 0.01
    assert tiny.relative_error(found["first"], found["now"]) > 0.05


@pytest.mark.parametrize("ranks", ["measured", "table"])
def test_the_depth_prior_moves_rank_towards_late_blocks_or_early_ones(fit, ranks):
    def late_share(prior):
        found = fit(ranks=ranks, depth_prior=prior, probe_iterations=4, bits=2.5, samples=2).ranks
        return sum(rank for name, rank in found.items() if ".h.1." in name) / sum(found.values())

    assert late_share(-2.0) + 0.05 < late_share(2.0)


def test_the_block_loss_is_weighted_mse_and_its_root_tames_a_huge_token():
    output, target, weights = torch.randn(9, 4), torch.randn(9, 4), torch.tensor([0, 1, 1, 2.0])
    wanted = torch.nn.functional.mse_loss(output * weights.sqrt(), target * weights.sqrt())
    torch.testing.assert_close(block_loss(output, target, weights, root=False), wanted)
    target = torch.ones(9, 4).index_fill(0, torch.tensor([0]), 1000)
    for root, ratio in (False, 1000), (True, 1):
        output = torch.zeros(9, 4, requires_grad=True)
        block_loss(output, target, weights, root=root).backward()
        assert float(output.grad[0].norm() / output.grad[1].norm()) == pytest.approx(
            ratio, rel=1e-3
        )


def test_a_block_is_tuned_under_the_diagonal_of_its_last_layers_g(fit, monkeypatch):
    def halves(work, *_):
        error = (work.inputs.through(work.block, 0) - work.targets[0]).square().mean(0)
        return error[:48].sum(), error[48:].sum()

    def diagonal(_, layer):
        assert layer.endswith("mlp.c_proj")
        return (torch.arange(96) < 48).float()

    monkeypatch.setattr(StoredCurvature, "output_diagonal", diagonal)
    errors = around(monkeypatch, "_tune_factors", halves)
    fit(
        schedule="joint",
        rates="relative",
        block_epochs=4,
        block_sign_rate=0.03,
        block_scale_rate=0.01,
    )
    for before, after in errors:
        assert after[0] < 0.9 * before[0] and after[0] / before[0] < after[1] / before[1] - 0.08


@pytest.mark.parametrize("source", ["file", "hub"])
def test_rows_can_be_scored_joined_by_blank_lines(
    export, quantized, teacher, tmp_path, monkeypatch, source
):
    import datasets

    rows = ["", " = Title = \n", "", f" {tiny.prose(9)}", f" {tiny.prose(9, 1)}", ""]
    (tmp_path / "rows.raw").write_text("".join(row or " \n" for row in rows))
    (tmp_path / "joined.txt").write_text("\n\n".join(rows))
    monkeypatch.setattr(datasets, "load_dataset", lambda *_, **__: [{"text": row} for row in rows])
    command = "verify", quantized, "--teacher", teacher, "--seq-len", 16, "--json", "--text"
    given = tmp_path / "rows.raw" if source == "file" else "some/data:raw:test"
    found, wanted = (
        json.loads(export(*command, *text).stdout) | {"text": None}
        for text in ([given, "--join-rows"], [tmp_path / "joined.txt"])
    )
    assert found == wanted
