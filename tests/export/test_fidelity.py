"""Each part of the paper's method, by its own effect."""

import json
from functools import partial

import pytest
import torch

from shamanq_export import quantize
from shamanq_export.factors import method, paper
from shamanq_export.factors.block_tuning import block_loss
from shamanq_export.factors.method import FactorsMethod
from shamanq_export.factors.reconstruction import BlockProblem
from shamanq_export.factors.statistics import StoredCurvature
from shamanq_export.linalg import unit_trace
from shamanq_export.model.hooks import input_of
from tests import tiny

BARE = tiny.FAST | dict(preset="paper", ranks="uniform", refreshes=0, curvature_passes=1, bits=1.0)
BARE |= dict(fp_epochs=0, block_epochs=0, distill_epochs=0, samples=12)


@pytest.fixture
def fit(teacher, text_file, tmp_path):
    def run(**settings):
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        return quantize(teacher, folder, calibration=text_file, **BARE | settings)

    return run


def around(monkeypatch, owner, step, measure):
    """The list gets what `measure` finds before and after each call of a block's step."""
    found, original = [], getattr(owner, step)

    def watched(*given):
        arguments = given if isinstance(given[0], BlockProblem) else given[1:]  # without `self`
        before = measure(*arguments)
        original(*given)
        found.append((before, measure(*arguments)))

    monkeypatch.setattr(owner, step, watched)
    return found


def layer_of(problem, name):
    return problem.workspace.load_runner().model.get_submodule(name)


def errors_of_sample(problem, index):
    return problem.inputs.output_of(problem.block, index) - problem.targets.states[index]


def block_error(problem, *_):
    samples = range(len(problem.inputs.sequences))
    return sum(float(errors_of_sample(problem, index).square().mean()) for index in samples)


def given_to(problem, name):
    samples = range(len(problem.inputs.sequences))
    runs = [partial(problem.inputs.output_of, problem.block, index) for index in samples]
    return torch.cat([input_of(layer_of(problem, name), run) for run in runs])


def test_tune_fp_lets_the_dense_layers_make_up_for_the_error_so_far(fit, monkeypatch):
    errors = around(monkeypatch, paper, "tune_dense_layers", block_error)
    fit(fp_epochs=4, fp_rate=1e-3)
    assert len(errors) == 8 and errors[0][0] < 1e-9
    assert all(after < 0.95 * before for before, after in errors[1:])


@pytest.mark.parametrize("retunes", [False, True])
def test_a_tuned_layer_is_frozen_unless_the_recipe_says_otherwise(fit, monkeypatch, retunes):
    def first_layer(problem, *_):
        return torch.cat([p.flatten() for p in problem.block.module.attn.c_attn.parameters()])

    states = around(monkeypatch, paper, "tune_latents", first_layer)
    fit(block_epochs=1, fp_epochs=1, samples=2, **(dict(retune_layers=True) if retunes else {}))
    assert [not torch.equal(*pair) for pair in states] == [True, retunes, retunes, retunes] * 2


def test_the_fresh_statistic_is_the_moment_of_what_the_layer_is_given_now(fit, monkeypatch):
    errors, original = [], method.measure_fresh_input

    def watched(problem, layers):
        fresh = original(problem, layers)
        x = given_to(problem, layers[0])
        eye, stale = torch.eye(x.shape[1]), problem.curvature.side(layers[0], "a")
        wanted = 0.8 * unit_trace(x.T @ x) + 0.2 * eye
        errors.append(
            [tiny.relative_error(unit_trace(s.times(eye)), wanted) for s in (*fresh.sides, stale)]
        )
        return fresh

    monkeypatch.setattr(method, "measure_fresh_input", watched)
    fit(refreshes=1, eigenvalues=384)  # all that the widest layer has
    assert len(errors) == 8 and all(now < 0.01 and 5 * now < stale for now, stale in errors[1:])


def test_the_fresh_statistic_brings_a_layer_closer_on_what_it_is_given_now(fit, monkeypatch):
    def output(problem, layers):
        return layer_of(problem, layers[0])(given_to(problem, layers[0]))

    outputs = around(monkeypatch, FactorsMethod, "factorize_group", output)
    for fresh in True, False:
        fit(refreshes=1, admm_iterations=20, fresh_input=fresh)
    errors = [tiny.relative_error(after, before) for before, after in outputs]
    assert sum(errors[1:8]) < 0.95 * sum(errors[9:])


def test_a_corrected_target_makes_up_for_the_error_so_far(fit, monkeypatch):
    errors = around(monkeypatch, method, "run_with_checkpoints", block_error)
    for corrected in True, False:
        fit(bits=2.0, admm_iterations=20, corrected_target=corrected)
    assert all(ours[1] < 0.9 * plain[1] for ours, plain in zip(errors[:2], errors[2:], strict=True))


def test_a_refresh_measures_later_layers_through_the_blocks_that_are_quantized(fit, monkeypatch):
    layer, found = "transformer.h.1.attn.c_attn", {}

    def measure(problem, _steps):
        if problem.block.index == 1 and not found:
            x, stored = given_to(problem, layer), problem.curvature
            found.update(now=unit_trace(x.square().sum(0)), first=stored.whole(layer, 0).a)
            found["used"] = unit_trace(stored.side(layer, "a").scale.square())

    around(monkeypatch, method, "run_with_checkpoints", measure)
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
    def halves(problem, *_):
        error = errors_of_sample(problem, 0).square().mean(0)
        return error[:48].sum(), error[48:].sum()

    def diagonal(_, layer):
        assert layer.endswith("mlp.c_proj")
        return (torch.arange(96) < 48).float()

    monkeypatch.setattr(StoredCurvature, "output_diagonal", diagonal)
    errors = around(monkeypatch, method, "tune_latents", halves)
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
