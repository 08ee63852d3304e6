"""Filtered signs in a file, against the specification written out entry by entry."""

import numpy as np
import pytest

from shamanq_formats import ManifestError
from shamanq_formats.dense import dense_layer, dense_table
from shamanq_formats.manifest import Table
from shamanq_formats.reader import read
from tests import tiny
from tools.fuzz_reader import resigned, split_file
from tools.synthetic_model import filtered_table, random_parts

LAYER, TABLE = "model.layers.0.mlp.up_proj", "model.embed_tokens"


def rotation(size, block):
    matrix, start = np.zeros((size, size)), 0
    while start < size:
        while start + block > size:
            block //= 2
        for i, j in np.ndindex(block, block):
            matrix[start + i, start + j] = (-1) ** (i & j).bit_count() / block**0.5
        start += block
    return matrix


def filtered_signs(stored, parts, rows, columns):
    """F S, of the padded size."""
    values, j, first = np.zeros((rows, columns)), np.arange(columns), 0
    for index, rate in enumerate(stored.rates):
        size = min(128, rows - 128 * index)
        count = size * rate // 4
        for t, k in np.ndindex(size, stored.length):
            i = first + (t * rate // 4 + k) % count
            signs = 2.0 * (parts["signs"][i // 32, j // 8, i % 32] >> j % 8 & 1) - 1
            values[128 * index + t] += parts["taps"][rate - 1, t % 4, k] * signs
        first += -(-count // 32) * 32
    return values


@pytest.mark.parametrize("block", [32, 128])
def test_a_layer_follows_the_specification(block):
    layer = tiny.filtered_layer(200, 70, [9, 7], rotation=block)
    parts = random_parts(layer, np.random.default_rng(0))
    inner = (
        rotation(224, block) @ filtered_signs(layer.filter, parts, 224, 96) @ rotation(96, block)
    )
    wanted = parts["s1"][:, None] * inner[:200, :70] * parts["s2"]
    assert tiny.relative_error(dense_layer(layer, parts), wanted) < 1e-6


def test_a_table_follows_the_specification():
    table = filtered_table(Table(300, 40), 3)
    parts = random_parts(table, np.random.default_rng(0))
    inner = (filtered_signs(table.filter, parts, 320, 64) @ rotation(64, 128))[:300, :40]
    tokens = sorted(range(300), key=lambda token: -int(parts["row_rates"][token]))
    wanted = parts["s1"][:, None] * inner * parts["s2"] + parts["mean"]
    assert len(set(table.filter.rates)) > 1
    assert tiny.relative_error(dense_table(table, parts)[tokens], wanted) < 1e-6


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("rates", [12], "1 rates for its 2 segments"),
        ("rates", [12, 33], "a rate of"),
        ("rates", [0, 12], "a rate of"),
        ("rates", [12.0, 12], "a rate of"),
        ("rates", [32, 32], "shape"),
        ("rates", "fast", "no valid rates"),
        ("length", 1 << 30, "length of the filter"),
        ("length", 13, "another length"),
        ("rotation", 256, "rotation"),
        ("rotation", 48, "rotation"),
        ("rotation", None, "no valid rotation"),
        ("taps", "model.norm.weight", "names no taps"),
        ("taps", "taps:absent", "missing"),
    ],
)
def test_a_false_filter_is_refused_even_with_good_checksums(tmp_path, key, value, words):
    header, manifest, body = split_file(tiny.packed_file(tmp_path / "m", stages=0).read_bytes())
    manifest["layers"][LAYER]["filter"][key] = value
    (tmp_path / "false").write_bytes(resigned(header, manifest, body))
    with pytest.raises(ManifestError, match=words):
        read(tmp_path / "false")


def test_false_row_rates_taps_and_asset_names_are_refused(tmp_path):
    def rates(_manifest, tensors, _assets):
        tensors[f"{TABLE}.row_rates"][0] += 1

    def taps(manifest, tensors, _assets):
        name = manifest.layers[LAYER].filter.taps
        tensors[name] = tensors[name] * np.float32("nan")

    def asset(_manifest, _tensors, assets):
        assets["../elsewhere.json"] = "{}"

    for edit, words in (
        (rates, "rates of the rows"),
        (taps, "not finite"),
        (asset, "cannot be called"),
    ):
        with pytest.raises(ManifestError, match=words):
            tiny.packed_file(tmp_path / "m.sqpk", stages=0, edit=edit)
