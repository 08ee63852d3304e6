import pytest
import torch

from shamanq_export.distill import losses
from shamanq_export.factors import metric
from shamanq_export.factors.admm import (
    ANNEALED,
    PLAIN,
    Factors,
    factorize,
    sign,
    solve_sylvester,
    svid,
)
from shamanq_export.factors.correction import Correction
from shamanq_export.factors.curvature import CurvatureFit, InputMoments, NormClipper
from shamanq_export.factors.factorized import FactorizedLinear, half_scales
from shamanq_export.factors.metric import (
    Side,
    Spectrum,
    diagonal_map,
    full_spectrum,
    leading_spectrum,
    prepare_side,
    temper,
    transport,
)
from shamanq_export.linalg import shrink, unit_trace
from shamanq_export.model import head as heads
from shamanq_formats.dense import dense_layer
from shamanq_formats.manifest import Layer
from tests.tiny import relative_error


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def covariance(size, spread=2.0):
    basis = torch.linalg.qr(torch.randn(size, size)).Q
    return (basis * torch.logspace(0, spread, size)) @ basis.T


def dense(spectrum):
    return spectrum.times(torch.eye(len(spectrum.vectors)))


def fit(weight, a, g, rank=16, iterations=40, kept=0, **options):
    sides = (prepare_side(statistic, kept).tempered(0.5) for statistic in (g, a))
    return factorize(weight, *sides, rank, iterations, torch.Generator().manual_seed(0), **options)


def squared_norm(error, a, g):
    a, g = (s.diag() if s.ndim == 1 else s for s in (a, g))
    return float((error.T @ g @ error @ a).trace())


@pytest.mark.parametrize("centered", [False, True])
def test_the_corrected_target_is_a_dense_ridge_regression(centered):
    generator, device = torch.Generator().manual_seed(0), torch.device("cpu")
    x = torch.nn.functional.normalize(torch.randn(4000, 6, generator=generator) + 0.5)
    residual = torch.nn.functional.normalize(x @ torch.randn(6, 3, generator=generator) + 1)
    moments, correction = InputMoments(6, device, dense=True), Correction(3, 6, device)
    for part in zip(x.split(1000), residual.split(1000), strict=True):
        moments.add(part[0])
        correction.add(*part)
    change, mean = correction.solve(moments, centered=centered)
    x = x - x.mean(0) * centered
    ridge = (0.1 * x.square().sum(0)).sqrt().diag()
    wanted = torch.linalg.lstsq(torch.cat([x, ridge]), torch.cat([residual, torch.zeros(6, 3)]))
    assert relative_error(change, wanted.solution.T) < 5e-3
    assert relative_error(mean, residual.mean(0)) < 1e-4


@pytest.mark.parametrize(
    ("kept", "rest", "error"), [(0, 0.7, 1e-5), (3, 0.7, 2e-3), (3, 0.0, 1e-5), (9, 0.7, 1e-5)]
)
def test_sylvester_equals_a_dense_kronecker_solve(kept, rest, error):
    torch.manual_seed(0)
    q, values = torch.linalg.qr(torch.randn(9, 9)).Q[:, :kept], torch.rand(kept) * 5
    left, right, b = Spectrum(q, values, rest), covariance(4, 1), torch.randn(9, 4)
    c = q @ torch.diag(values) @ q.T + rest * (torch.eye(9) - q @ q.T)
    system = torch.kron(c.double(), right.double()) + 0.3 * torch.eye(36)
    wanted = torch.linalg.solve(system, b.double().flatten()).view(9, 4)
    found = left.from_basis(solve_sylvester(left, right, 0.3, left.to_basis(b)))
    assert relative_error(found, wanted) < error
    assert relative_error(left.gram(left.to_basis(b)), b.T @ c @ b) < 1e-5


def fitted(estimator, x, delta, passes):
    curvature = None
    for _ in range(passes):
        one_pass = CurvatureFit(estimator, curvature)
        one_pass.add(x, delta)
        curvature = one_pass.result()
    return curvature


@pytest.mark.parametrize("estimator", ["kl", "nkp"])
def test_the_fit_finds_known_factors_at_their_true_scale(estimator):
    a, g = covariance(6, 1), covariance(5, 1)
    x, delta = (torch.randn(60_000, len(s)) @ torch.linalg.cholesky(s).T for s in (a, g))
    found = fitted(estimator, x, delta, 3)
    assert float(found.a.trace()) == pytest.approx(6)
    assert relative_error(torch.kron(found.a, found.g), torch.kron(a, g)) < 0.05


def test_each_fit_is_best_by_its_own_measure():
    """With x and δ dependent, the Fisher matrix is no Kronecker product, and the fits differ."""
    x = torch.randn(20_000, 4) * torch.tensor([3, 1, 0.6, 1])
    delta = torch.randn(20_000, 3) * x[:, :3].abs() * torch.tensor([0.5, 1, 1])
    gradients = (NormClipper()(x)[:, :, None] * NormClipper()(delta)[:, None, :]).flatten(1)
    fisher = gradients.T @ gradients / len(x)
    kl, nkp = (torch.kron(c.a, c.g) for c in (fitted(e, x, delta, 8) for e in ("kl", "nkp")))

    def divergence(model):
        return torch.linalg.solve(model, fisher).trace() + model.logdet()

    assert divergence(kl) < divergence(nkp) - 0.1
    assert (nkp - fisher).norm() < 0.95 * (kl - fisher).norm()


def test_clipping_caps_norms_at_the_running_percentile():
    clip, tokens = NormClipper(), torch.nn.functional.normalize(torch.randn(5000, 8))
    tokens[0] *= 1e4
    torch.testing.assert_close(clip(tokens), torch.nn.functional.normalize(tokens))
    later = torch.cat([tokens[1:4000] * 0.1, tokens[1:2] * 0.9])
    torch.testing.assert_close(clip(later), later)


def test_fresh_moments():
    x, moments = torch.randn(4000, 5) + 2, InputMoments(5, torch.device("cpu"), dense=True)
    moments.add(x)
    assert relative_error(moments.second_moment(centered=False), x.T @ x / len(x)) < 2e-3
    assert relative_error(moments.second_moment(centered=True), x.T.cov()) < 0.02


def test_shrinkage_and_tempering_keep_the_trace():
    a = covariance(8)
    values = torch.linalg.eigvalsh(a)
    torch.testing.assert_close(
        torch.linalg.eigvalsh(shrink(a, 0.2)), 0.8 * values + 0.2 * values.mean()
    )
    root = dense(temper(full_spectrum(a), 0.5))
    assert float(root.trace()) == pytest.approx(float(a.trace()), rel=1e-5)
    assert relative_error(unit_trace(root @ root), unit_trace(a)) < 1e-5


def test_transport_keeps_the_error():
    a, g, error = covariance(7), covariance(5), torch.randn(5, 7)
    d_in, d_out = diagonal_map(a), diagonal_map(g)
    moved = squared_norm(d_out[:, None] * error * d_in, transport(a, d_in), transport(g, d_out))
    assert moved == pytest.approx(
        float(error.flatten() @ torch.kron(g, a) @ error.flatten()), rel=1e-4
    )


def test_leading_spectrum_is_exact_for_spikes_on_a_flat_floor():
    spikes = torch.randn(100, 6)
    matrix = spikes @ spikes.T + 0.5 * torch.eye(100)
    assert relative_error(dense(leading_spectrum(matrix, 8, None)), matrix) < 1e-4


def test_svid_is_the_sign_times_the_top_singular_triplet():
    proxy = torch.randn(30, 8)
    proxy[0, 0] = 0
    u, s, vh = torch.linalg.svd(proxy.abs())
    wanted = torch.where(proxy < 0, -1, 1) * s[0] * u[:, 0].outer(vh[0])
    assert relative_error(svid(proxy), wanted) < 1e-4


def test_identity_curvature_gives_the_diagonal_method():
    weight, a, g = torch.randn(40, 56), torch.rand(56) + 0.1, torch.rand(40) + 0.1
    as_dense, as_diagonal = fit(weight, a.diag(), g.diag(), 16, 8), fit(weight, a, g, 16, 8)
    assert relative_error(as_dense.dense(), as_diagonal.dense()) < 1e-4


@pytest.mark.parametrize("unrotated", [{0}, {1}, {0, 1}])
def test_working_in_the_eigenbasis_leaves_the_fit_unchanged(unrotated, monkeypatch):
    monkeypatch.setattr("shamanq_export.factors.admm._CONJUGATE_STEPS", 16)  # as many as the rank

    def same_but_incomplete(side):
        q, values = side.spectrum.vectors, side.spectrum.values
        return Side(side.scale, Spectrum(q[:, 1:], values[1:], float(values[0])))

    weight = torch.randn(40, 56)
    complete = [prepare_side(covariance(size)).tempered(0.5) for size in weight.shape]
    mixed = [same_but_incomplete(s) if i in unrotated else s for i, s in enumerate(complete)]
    found, wanted = (
        factorize(weight, *sides, 16, 8, torch.Generator().manual_seed(0)).dense()
        for sides in (complete, mixed)
    )
    assert relative_error(found, wanted) < 1e-4


@pytest.mark.parametrize("kept", [0, 24])
@pytest.mark.parametrize("shape", [(96, 128), (128, 96)])
def test_dense_beats_diagonal_in_the_dense_metric(shape, kept):
    weight, g, a = torch.randn(shape), covariance(shape[0], 3), covariance(shape[1], 3)
    fits = fit(weight, a, g, 32, kept=kept), fit(weight, a.diag(), g.diag(), 32)
    ours, diagonal = (squared_norm(weight - factors.dense(), a, g) for factors in fits)
    assert ours < 0.75 * diagonal and diagonal < 0.7 * squared_norm(weight, a, g)


def test_a_long_fit_stays_bounded_where_the_weight_lies_along_low_curvature():
    g, a = covariance(96, 1), covariance(128, 1)
    weight = g.inverse() @ torch.randn(96, 128) @ a.inverse()
    short, long = (
        squared_norm(weight - fit(weight, a, g, 32, iterations).dense(), a, g)
        for iterations in (40, 400)
    )
    assert long < short < 0.8 * squared_norm(weight, a, g)


def test_the_fit_does_not_depend_on_units():
    weight, a, g = torch.randn(40, 56), covariance(56), covariance(40)
    scaled = fit(weight * 2**-20, a * 2**10, g * 2**-40, 16, 8).dense()
    assert relative_error(scaled * 2**20, fit(weight, a, g, 16, 8).dense()) < 1e-3


def test_zero_and_tiny_rows_cost_no_other_row_its_scale():
    weight = torch.randn(48, 100) * 0.02
    weight[0], weight[1], weight[:, 0] = 0, weight[1] * 1e-18, 0
    factors = fit(weight, covariance(100, 1), covariance(48, 1), 32)
    s1, s2 = half_scales(factors.s1, factors.s2)
    stored = Factors(factors.u, factors.v, s1.float(), s2.float()).dense()
    assert stored.isfinite().all() and relative_error(stored, factors.dense()) < 1e-3
    assert ((stored - weight).norm(dim=1) < 0.9 * weight.norm(dim=1))[2:].all()
    of_zeros = fit(torch.zeros(48, 100), torch.zeros(100, 100), torch.zeros(48, 48))
    assert of_zeros.dense().abs().max() <= 1e-20


@pytest.mark.parametrize("kept", [0, 24])
def test_bf16_products_fit_as_well_as_fp32_ones(kept):
    weight, g, a = torch.randn(96, 128), covariance(96, 3), covariance(128, 3)
    wide, narrow = (
        squared_norm(weight - fit(weight, a, g, 32, kept=kept, dtype=dtype).dense(), a, g)
        for dtype in (torch.float32, torch.bfloat16)
    )
    assert narrow != wide and narrow == pytest.approx(wide, rel=0.05)


def test_frobenius_balance_gives_latents_of_equal_norm_whose_row_means_are_the_scales():
    weight, g, a = torch.randn(40, 160), covariance(40), covariance(160)
    ours, theirs = (fit(weight, a, g, balance=balance) for balance in ("columns", "frobenius"))
    assert float(theirs.u.norm()) == pytest.approx(float(theirs.v.norm()), rel=1e-4)
    assert float(ours.u.norm()) < 0.7 * float(ours.v.norm())
    torch.testing.assert_close(theirs.s1, theirs.u.abs().mean(1))
    torch.testing.assert_close(theirs.s2, theirs.v.abs().mean(1))
    assert relative_error(theirs.dense(), ours.dense()) < 0.1


@pytest.mark.parametrize("kept", [0, 8])
def test_the_error_under_prepared_sides_is_that_under_the_statistics(kept):
    spikes, error = torch.randn(100, 6), torch.randn(5, 100)
    a = 0.5 * torch.eye(100) + (unit := torch.nn.functional.normalize(spikes)) @ unit.T
    g = covariance(5)
    found = metric.squared_norm(error, prepare_side(a, kept), prepare_side(g, kept))
    assert found == pytest.approx(squared_norm(error, a, g), rel=1e-3)


def test_a_pass_with_a_diagonal_input_side_gives_the_same_g():
    x, delta = torch.randn(500, 6), torch.randn(500, 5)
    fits = [CurvatureFit("kl", fitted("kl", x, delta, 1), dense_input=d) for d in (True, False)]
    for one_pass in fits:
        one_pass.add(x, delta)
    whole, half = (one_pass.result() for one_pass in fits)
    assert torch.equal(whole.g, half.g) and half.a.shape == (6,)


@pytest.mark.parametrize("relative", [True, False])
def test_the_trainable_layer_passes_gradients_straight_through_and_deploys(relative):
    factors = Factors(torch.randn(6, 4), torch.randn(5, 4), torch.rand(6), torch.rand(5))
    bias, center, x = torch.randn(6), torch.randn(5), torch.randn(7, 5)
    layer = FactorizedLinear(factors, bias, center, relative=relative).requires_grad_()
    layer(x).square().sum().backward()
    u, v = sign(factors.u).requires_grad_(), sign(factors.v).requires_grad_()
    wanted = (x - center) @ (factors.s1[:, None] * (u @ v.T) * factors.s2).T + bias
    wanted.square().sum().backward()
    torch.testing.assert_close(layer.u.grad, u.grad)
    torch.testing.assert_close(layer.v.grad, v.grad)
    parts = {k: part.numpy() for k, part in layer.requires_grad_(False).deployed().items()}
    deployed = x.numpy() @ dense_layer(Layer(6, 5, 4), parts).T + parts["bias"]
    assert relative_error(deployed, wanted.detach()) < 2e-3


def kl_backward(head, student, teacher):
    return losses.kl_backward(
        student_hidden=student, teacher_hidden=teacher, student_head=head, teacher_head=head
    )


def test_chunked_distillation_equals_torchs_kl_and_never_holds_all_logits(monkeypatch):
    monkeypatch.setattr(heads, "LOGITS_AT_ONCE", 150)
    head, teacher = heads.Head(torch.randn(50, 8)), torch.randn(10, 8)
    ours = torch.randn(10, 8, requires_grad=True)
    theirs = ours.detach().requires_grad_()
    wanted = torch.nn.functional.kl_div(
        head(theirs).log_softmax(1), head(teacher).softmax(1), reduction="batchmean"
    )
    wanted.backward()
    torch.testing.assert_close(kl_backward(head, ours, teacher), wanted)
    torch.testing.assert_close(ours.grad, theirs.grad)
    assert len(list(head.chunks(10))) == 4


def test_a_sampled_vocabulary_estimates_the_whole_kl():
    head = heads.Head(torch.randn(4000, 8) * 0.4, -torch.arange(1, 4001).log())
    teacher = torch.randn(64, 8)
    student = (teacher + 0.7 * torch.randn(64, 8)).requires_grad_()
    chances = losses.row_chances(head(teacher).softmax(1).mean(0), 500)
    assert float(chances.sum()) == pytest.approx(500, rel=0.01)
    generator = torch.Generator().manual_seed(0)
    parts = [
        losses.sample_vocabulary(head, chances, torch.tensor([3999]), generator) for _ in range(10)
    ]
    estimate = sum(kl_backward(part, student, teacher) for part in parts) / 10
    assert relative_error(estimate, kl_backward(head, student, teacher)) < 0.04


def solver(rank, iterations=20):
    def solve(target, g, a, schedule):
        return factorize(target, g, a, rank, iterations, torch.Generator(), schedule=schedule)

    return solve


def uneven_side(size):
    tokens = torch.randn(2 * size, size) * torch.linspace(0.3, 2, size)
    return prepare_side(tokens.T @ tokens).tempered(0.6)


def test_annealing_gets_further_in_the_same_iterations():
    weight, g, a = torch.randn(256, 192), uneven_side(256), uneven_side(192)
    plain, annealed = (
        metric.squared_norm(weight - solver(96, 12)(weight, g, a, schedule).dense(), a, g)
        for schedule in (PLAIN, ANNEALED)
    )
    assert annealed < 0.93 * plain


def test_a_stacked_layer_is_the_sum_of_its_stages_through_training_and_packing():
    stages = [
        Factors(torch.randn(40, 32), torch.randn(33, 32), torch.rand(40) / size, torch.rand(33))
        for size in (1, 2, 4)
    ]
    bias, center, x = torch.randn(40), torch.randn(33), torch.randn(7, 33, requires_grad=True)
    layer = FactorizedLinear.from_stages(stages, bias, center, relative=True)
    weight = sum(stage.dense() for stage in stages)
    layer(x).sum().backward()
    assert relative_error(x.grad[0], weight.sum(0)) < 1e-5
    for parameter in layer.parameters():
        parameter += 0.1 * torch.randn_like(parameter) * (parameter.ndim == 1)
    again = FactorizedLinear.from_state(layer.state_dict(), relative=True)
    parts, x = {name: part.numpy() for name, part in again.deployed().items()}, x.detach()
    deployed = x.numpy() @ dense_layer(Layer(40, 33, 96, stages=3), parts).T + parts["bias"]
    assert relative_error(deployed, layer(x)) < 2e-3
