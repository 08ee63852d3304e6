"""The Viterbi encoders, against brute force, each other, and the format's own filter."""

import itertools

import numpy as np
import pytest
import torch

from shamanq_export.trellis.codes import RATES, error_by_rate, taps_by_rate
from shamanq_formats.filters import SEGMENT, filter_matrix
from shamanq_runtime.kernels.cpu.encoder import CpuEncoder
from shamanq_runtime.kernels.cpu.runner import Runner
from shamanq_runtime.kernels.trellis import MOST_SIGNS, TAP_UNIT, Tiles, trellis_of


def random_taps(length, seed=0):
    taps = np.random.default_rng(seed).standard_normal((4, length)) / length**0.5
    return (np.rint(taps * TAP_UNIT) / TAP_UNIT).astype(np.float32)


def tiles_of(shapes, feedback=0.0):
    random, width = np.random.default_rng(0), max(columns for columns, _, _ in shapes)
    x = random.standard_normal((len(shapes), width, SEGMENT), np.float32)
    spread = feedback * random.choice([-1, 1], (len(shapes), width, width)).astype(np.float32)
    return Tiles(shapes, x, spread, x.copy(), np.zeros((len(shapes), width, MOST_SIGNS), np.uint8))


def encoded(shapes, taps, feedback=0.0, threads=None):
    tiles = tiles_of(shapes, feedback)
    codes = {rate: trellis_of(rate, own) for rate, own in taps.items()}
    CpuEncoder(codes, Runner(threads, oversubscribe=True))(tiles)
    return tiles


@pytest.mark.parametrize(
    ("rows", "rate", "length"), [(16, 4, 4), (8, 7, 6), (8, 8, 6), (4, 15, 10)]
)
def test_the_signs_are_the_best_of_all_that_close_the_circle_there(
    instruction_set, rows, rate, length
):
    taps, signs = random_taps(length), rows * rate // 4
    tiles = encoded([(1, rows, rate)] * 40, {rate: taps})
    every = np.array([*itertools.product((0, 1), repeat=signs)], np.uint8)
    values = (2.0 * every - 1) @ filter_matrix(rows, rate, taps).T
    seam = trellis_of(rate, taps).warm_up * rate // 4
    state = (seam + np.arange(length - (rate - 3 * rate // 4))) % signs
    best_of_all = 0
    for x, found, left in zip(
        tiles.targets[:, 0], tiles.signs[:, 0], tiles.errors[:, 0], strict=True
    ):
        errors, ours = np.square(values - x[:rows]).sum(1), np.square(left[:rows]).sum()
        assert ours == pytest.approx(errors[(every == found[:signs]).all(1)][0], abs=1e-4)
        assert ours < errors[(every[:, state] == found[state]).all(1)].min() + 5e-3
        best_of_all += ours < errors.min() + 5e-3
    assert best_of_all >= 10  # a random choice of the seam's state would give about one


@pytest.mark.parametrize(("bits", "most"), [(2, 0.076), (3, 0.0195), (4, 0.0052)])
def test_the_squared_error_on_gaussians(bits, most):
    tiles = encoded([(64, SEGMENT, 4 * bits)] * 32, {4 * bits: taps_by_rate()[4 * bits - 1]})
    assert 4.0**-bits < np.square(tiles.errors).mean() / np.square(tiles.targets).mean() < most


def test_every_code_has_its_stated_error_and_the_same_signs_everywhere(
    instruction_set, monkeypatch
):
    shapes, taps = (
        [(12, SEGMENT, rate) for rate in RATES],
        {r: taps_by_rate()[r - 1] for r in RATES},
    )
    tiles = encoded(shapes, taps, threads=3)
    for rate, errors in zip(RATES, tiles.errors, strict=True):
        assert np.median(np.square(errors).mean(1)) == pytest.approx(
            error_by_rate()[rate], rel=0.15
        )
    monkeypatch.setenv("SHAMANQ_ISA", "portable")
    np.testing.assert_array_equal(tiles.signs, encoded(shapes, taps, threads=1).signs)


def test_each_column_aims_at_its_target_with_the_earlier_errors_fed_in():
    taps = {12: taps_by_rate()[11]}
    tiles = encoded([(6, 96, 12)], taps, feedback=0.5)
    targets = tiles.targets[0] + np.tril(tiles.feedback[0], -1) @ tiles.errors[0]
    values = (2.0 * tiles.signs[0, :, :288] - 1) @ filter_matrix(96, 12, taps[12]).T
    np.testing.assert_allclose(
        tiles.targets[0, :, :96] - values, tiles.errors[0, :, :96], atol=1e-5
    )
    assert (
        np.square(targets[:, :96] - values).mean()
        < 0.03
        < np.square(tiles.errors[0, 1:, :96]).mean()
    )


def test_targets_that_are_huge_or_not_finite_do_no_harm():
    tiles = tiles_of([(4, SEGMENT, 9)])
    tiles.targets[0] = np.array([[1e30], [-np.inf], [np.nan], [0]])
    CpuEncoder({9: trellis_of(9, taps_by_rate()[8])}, Runner())(tiles)
    assert set(np.unique(tiles.signs)) == {0, 1} and np.isfinite(tiles.errors).all()


def test_sizes_that_the_kernel_would_overrun_are_refused():
    encode = CpuEncoder({8: trellis_of(8, random_taps(8))}, Runner())
    for shape in (1, 132, 8), (1, 128, 9):
        with pytest.raises(ValueError, match="sizes"):
            encode(tiles_of([shape]))


def test_triton_finds_the_signs_of_the_c_encoder():
    pytest.importorskip("triton")
    from shamanq_runtime.engines.gpu.device import Device
    from shamanq_runtime.kernels.triton.viterbi import TritonEncoder

    shapes, taps = [(2, 8, 13), (1, 12, 10)], {13: random_taps(10), 10: random_taps(13)}
    wanted, device, fresh = (
        encoded(shapes, taps, feedback=0.5),
        Device.here().device,
        tiles_of(shapes, 0.5),
    )
    parts = fresh.targets, fresh.feedback, fresh.errors, fresh.signs
    found = Tiles(shapes, *(torch.from_numpy(part).to(device) for part in parts))
    TritonEncoder({rate: trellis_of(rate, own) for rate, own in taps.items()}, device)(found)
    np.testing.assert_array_equal(found.signs.cpu(), wanted.signs)
    np.testing.assert_array_equal(found.errors.cpu(), wanted.errors)
