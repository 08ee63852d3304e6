"""Mixtures of experts, from their statistics to their stacks in the file."""

import pytest
import torch

from shamanq_export import pack, quantize, tune
from shamanq_export.factors import layer_fit as fitting
from shamanq_export.factors.admm import factorize
from shamanq_export.factors.curvature import ExpertMoments
from shamanq_export.factors.factorized import FactorizedLinear
from shamanq_export.factors.metric import prepare_side
from shamanq_export.model.structure import find_structure
from shamanq_formats.reader import read
from tests import tiny

IDS = torch.tensor([tiny.some_ids(20)])


@pytest.mark.parametrize("family", ["mixtral", "gpt_oss", "gemma4_text:moe", "qwen3_5_moe_text"])
def test_opened_experts_compute_the_same_and_routers_and_gates_stay_dense(family):
    model = tiny.model_of(family)
    wanted, layers = model(IDS).logits, find_structure(model).layers
    torch.testing.assert_close(model(IDS).logits, wanted)
    assert sum(bool(layer.experts) for layer in layers.values()) == 4
    assert min(layer.shape.rows for layer in layers.values()) >= 32


def test_an_expert_keeps_its_own_statistic_and_an_idle_one_takes_its_siblings():
    tokens, moments = torch.randn(4000, 8), ExpertMoments(dense=True)
    tokens[:2000, 0] *= 3
    moments.add(tokens, [2000, 0, 2000])
    assert moments.result()[:, 0, 0].tolist() == pytest.approx([9, 5, 1], rel=0.12)


@pytest.mark.parametrize("kept", [0, 8])
def test_a_batch_of_experts_is_fitted_as_well_as_each_alone(monkeypatch, kept):
    monkeypatch.setattr(fitting, "_WEIGHTS_AT_ONCE", 2 * 96 * 64)
    torch.manual_seed(0)
    weights = torch.randn(3, 96, 64) * torch.tensor([1, 100, 0.01])[:, None, None]
    inputs = torch.randn(3, 500, 64) + 2 * torch.randn(3, 500, 2) @ torch.randn(3, 2, 64)
    g, a = [prepare_side(torch.ones(96))] * 3, [prepare_side(x.T @ x, kept) for x in inputs]

    def solve(target, g, a):
        return factorize(target, g, a, 32, 30, torch.Generator())

    def errors(fits):
        return (inputs @ (weights - fits).mT).norm(dim=(1, 2)).tolist()

    together = fitting.fit_layer(weights, g, a, 0.5, solve)[0]
    alone = [
        fitting.fit_layer(w, g[:1], [s], 0.5, solve)[0] for w, s in zip(weights, a, strict=True)
    ]
    wanted = errors(torch.stack([own.dense() for own in alone]))
    assert errors(together.dense()) == pytest.approx(wanted, rel=0.15)

    layer = FactorizedLinear(together, None, None, relative=True).requires_grad_()
    y = layer(inputs[0, :5], [2, 0, 3])
    dense = together.dense()
    assert tiny.relative_error(y[2:].detach(), inputs[0, 2:5] @ dense[2].T) < 1e-5
    y.sum().backward()
    assert [bool(part.any()) for part in layer.u.grad.chunk(3)] == [True, False, True]


def test_a_sized_mixture_is_stored_in_stacks_and_can_be_tuned(text_file, tmp_path):
    shape = dict(hidden_size=192, intermediate_size=128, num_hidden_layers=1)
    # Changed choices of experts would hide what so short a training gains.
    model = tiny.model_of("mixtral", num_experts_per_tok=4, **shape)
    teacher = tiny.save_teacher(tmp_path / "teacher", model)
    settings = tiny.sized(260_000) | dict(held_out_samples=8)
    result = quantize(teacher, tmp_path / "run", calibration=text_file, **settings)
    assert pack(tmp_path / "run", tmp_path / "m.sqpk").file_bytes <= 260_000
    file = read(tmp_path / "m.sqpk")
    stack = file.manifest.layers["model.layers.0.mlp.experts.gate_up_proj"]
    assert stack.experts == 4 and stack.filter and len(file.tensors) < 60
    tuned = tune(
        tmp_path / "m.sqpk", tmp_path / "more", teacher=teacher, calibration=text_file, tokens=1500
    )
    assert tuned.held_out_kl < 0.98 * result.held_out_kl
