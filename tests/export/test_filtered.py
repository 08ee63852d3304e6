"""The fit of filtered signs: what is measured, and what the feedback gains."""

import pytest
import torch

from shamanq_export.model.blocks import BlockRunner, ReversibleStream
from shamanq_export.model.hooks import watching_gradients
from shamanq_export.model.placement import place
from shamanq_export.model.structure import find_structure
from shamanq_export.model.tracing import final_hidden
from shamanq_export.progress import Progress
from shamanq_export.trellis.codes import taps_by_rate
from shamanq_export.trellis.embeddings import encode_embeddings, prepare_embeddings, rates_at
from shamanq_export.trellis.encoder import encoder_for
from shamanq_export.trellis.filtered import FilteredLinear
from shamanq_export.trellis.hessians import Hessian
from shamanq_export.trellis.incoherence import input_side, output_side
from shamanq_export.trellis.ldlq import Encoding, simulated_error
from shamanq_export.trellis.method import run_ldlq
from shamanq_formats.dense import dense_layer, dense_table
from tests import tiny

CPU = torch.device("cpu")
ENCODE = encoder_for(CPU, Progress()).encode


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def covariance(size):
    mixing = torch.randn(size, size) * torch.arange(1, size + 1) ** -0.7
    return mixing @ mixing.T


def sides(weight, a, g):
    generator = torch.Generator()
    inputs = input_side(a.clone(), 1e9, weight.square().mean(0), generator)
    power = (weight / inputs.s2).square().sum(1) / len(inputs.pivots)
    return inputs, output_side(g.clone(), power, inputs, generator)


def fitted(weight, a, g, rate=12):
    """The weight as a file would give it, its parts, and the cost that the fit expects."""
    (inputs, outputs), rates = sides(weight, a, g), [rate] * -(-len(weight) // 128)
    encoding = Encoding(weight, inputs, outputs, rates)
    run_ldlq([encoding], ENCODE)
    parts = dict(
        signs=encoding.signs, s1=encoding.s1, s2=inputs.s2, taps=torch.tensor(taps_by_rate())
    )
    layer = tiny.filtered_layer(*weight.shape, rates)
    dense = dense_layer(layer, {name: part.numpy() for name, part in parts.items()})
    return torch.from_numpy(dense), (layer, parts), float(encoding.cost)


def cost(error, a, g):
    return float((g @ error @ a * error).sum()) / 2


def test_on_white_noise_the_error_is_the_codes_and_the_fit_knows_it():
    weight, a, g = torch.randn(256, 384) * 0.02, torch.eye(384), torch.eye(256)
    dense, _, expected = fitted(weight, a, g.diagonal())
    assert 0.0156 < float((dense - weight).square().sum() / weight.square().sum()) < 0.0197
    assert expected == pytest.approx(
        1.11 * cost(dense - weight, a, g), rel=0.02
    )  # with its damping


def test_feedback_wins_on_each_side_at_a_width_that_needs_padding():
    weight, a, g = torch.randn(500, 300), covariance(300), covariance(500)
    metrics = (a.diagonal().diag(), g.diagonal()), (a, g.diagonal()), (a, g)
    none, inputs, both = (cost(fitted(weight, *metric)[0] - weight, a, g) for metric in metrics)
    assert inputs < 0.3 * none and both < 0.6 * inputs


@pytest.mark.parametrize("rate", [10, 16])
def test_a_simulated_error_costs_and_shrinks_as_the_encoders_does(rate):
    weight, a, g = torch.randn(500, 300), covariance(300), covariance(500)
    real = fitted(weight, a, g, rate)[0] - weight
    drawn = simulated_error(weight, *sides(weight, a, g), [rate] * 4, torch.Generator())
    assert cost(drawn, a, g) == pytest.approx(cost(real, a, g), rel=0.1)
    assert float(drawn.norm()) == pytest.approx(float(real.norm()), rel=0.1)
    assert float((drawn * weight).sum()) == pytest.approx(float((real * weight).sum()), rel=0.25)


@pytest.mark.parametrize("size", [1e-5, 1e3])
def test_dead_rows_unseen_inputs_and_a_huge_one_do_no_harm(size):
    weight, x = size * torch.randn(96, 160), torch.randn(40, 160)
    weight[:5], x[:, :8] = 0, 0
    x[0, 9] = 1e3
    dense = fitted(weight, x.T @ x, torch.zeros(96))[0]
    assert tiny.relative_error(dense, weight) < 0.22
    assert tiny.relative_error(x[1:] @ dense.T, x[1:] @ weight.T) < 0.08
    assert fitted(0 * weight, 0 * x.T @ x, torch.zeros(96))[0].abs().max() < 1e-6


def test_a_trained_layer_packs_as_it_computes():
    _, (record, parts), _ = fitted(torch.randn(70, 40), torch.eye(40), torch.ones(70))
    layer, x = (
        FilteredLinear.from_parts(record, parts | dict(bias=torch.randn(70))),
        torch.randn(9, 40),
    )
    layer.expand().s1_shift += 0.2 * torch.randn(70)
    assert "base" not in layer.state_dict()
    stored = {name: t.numpy() for name, t in FilteredLinear(layer.state_dict()).deployed().items()}
    wanted = x.numpy() @ dense_layer(record, stored).T + stored["bias"]
    assert tiny.relative_error(layer(x), wanted) < 4e-3


def test_a_moment_in_strips_equals_the_dense_one():
    x, weights, moment = torch.randn(50, 700), torch.rand(50), Hessian(700, CPU)
    for part in zip(x.split(20), weights.split(20), strict=True):
        moment.add(*part)
    torch.testing.assert_close(moment.result(), (x.T * weights) @ x / 50)


def test_bf16_products_move_a_moment_far_less_than_its_damping():
    x = (torch.randn(8192, 300) + 2) * torch.logspace(-2, 3, 300)  # correlated, of unlike sizes
    weights, moment = torch.rand(len(x)), Hessian(300, CPU, torch.bfloat16)
    for part in zip(x.split(256), weights.split(256), strict=True):
        moment.add(*part)
    wanted = (x.double().T * weights) @ x.double() / len(x)
    sizes = wanted.diagonal().sqrt()
    error = (moment.result() - wanted) / sizes / sizes[:, None]
    assert 1e-4 < torch.linalg.matrix_norm(error, 2) < 0.02


@pytest.mark.parametrize("family", ["gpt2", "gemma4_text", "qwen3_5_moe_text"])
def test_the_streamed_gradients_are_those_of_one_backward_pass(tmp_path, family):
    model, ids = tiny.model_of(family), torch.tensor(tiny.some_ids(24))
    structure = find_structure(model)
    place(model, structure.blocks, CPU, offloaded=True)
    runner, sides = BlockRunner(model, structure, len(ids)), ({}, {})
    names = [*structure.layers, *(name for name in structure.embeddings if name != "lm_head")]

    def watchers(seen):
        return {n: lambda _, d, *__, n=n: seen.update({n: seen.get(n, 0) + d}) for n in names}

    def backward(hidden):
        hidden.sin().sum().backward()

    with watching_gradients(model, watchers(sides[0])):
        backward(final_hidden(model, ids))
    stream = ReversibleStream(runner, ids[None], tmp_path)
    stream.embed([0])
    for block in runner.blocks:
        stream.advance(block, [0])
    stream.backward_from_loss(0, backward)
    with watching_gradients(model, watchers(sides[1])):
        for block in reversed(runner.blocks):
            stream.backward(block, 0)
    for name in names:
        assert tiny.relative_error(sides[1][name], sides[0][name]) < 1e-4, name


@pytest.mark.parametrize("bits", [2, 3])
def test_a_table_keeps_to_its_bits_and_favours_likely_and_special_tokens(bits):
    weight, frequencies = torch.randn(3000, 160) + 1, torch.arange(1, 3001) ** -2.0
    frequencies /= frequencies.sum()
    statistics = {"moment": torch.eye(160), "frequencies": frequencies, "occurrences": frequencies}
    statistics |= {"doubt": torch.tensor(1.0)}
    assets = {"tokenizer.json": '{"added_tokens": [{"id": 2999}]}'}
    prepared = prepare_embeddings(
        weights={"t": weight}, head="t", statistics=statistics, assets=assets, device=CPU
    )
    table, parts = encode_embeddings(prepared, rates_at(prepared, bits), ENCODE, Progress())["t"]
    size = sum(part.nbytes for name, part in parts.items() if name != "taps")
    assert 0.98 * bits < 8 * size / weight.numel() <= bits
    errors = (torch.from_numpy(dense_table(table, parts)) - weight).square().mean(1)
    assert max(errors[:100].mean(), errors[-1]) < 0.1 * errors[-100:-1].mean()
