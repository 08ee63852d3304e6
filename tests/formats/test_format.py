import errno
import os
import subprocess
import sys
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.numpy import load_file, save_file

from shamanq_formats import (
    ChecksumError,
    FormatError,
    ManifestError,
    NotSqpkError,
    ShamanQError,
    TruncatedError,
    VersionError,
    reader,
)
from shamanq_formats.reader import read
from shamanq_formats.signs import pack_bits, unpack_bits, unpack_planes
from shamanq_formats.writer import write
from tests import tiny
from tools.fuzz_reader import fuzz, resigned, split_file

SEEDED = settings(derandomize=True, database=None, deadline=None)


@pytest.fixture(scope="module")
def factors_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("factors") / "m.sqpk"
    return tiny.packed_file(path, template=tiny.TEMPLATE)


@pytest.fixture
def read_bytes(tmp_path):
    def call(data):
        (tmp_path / "x.sqpk").unlink(missing_ok=True)
        (tmp_path / "x.sqpk").write_bytes(data)
        return read(tmp_path / "x.sqpk")

    return call


@SEEDED
@given(st.integers(1, 100), st.integers(1, 100), st.sampled_from([2, 3, 4, 8]))
def test_packing_follows_the_specification_and_round_trips(rows, columns, bits):
    codes = np.random.default_rng(0).integers(2**bits, size=(rows, columns), dtype=np.uint8)
    packed, (i, j) = pack_bits(codes > 1), np.indices(codes.shape)
    assert np.array_equal(packed[i // 32, j // 8, i % 32] >> j % 8 & 1, codes > 1)
    assert np.unpackbits(packed).sum() == (codes > 1).sum()  # the padding is zero
    assert np.array_equal(unpack_bits(packed, rows, columns), codes > 1)
    planes = np.stack([pack_bits(codes >> plane & 1 == 1) for plane in range(bits)], 1)
    assert np.array_equal(unpack_planes(planes, rows, columns), codes)


def test_stock_safetensors_reads_the_same_tensors_and_signs_are_aligned(factors_file):
    ours, theirs = read(factors_file), load_file(factors_file)
    assert {name for name in theirs if not name.startswith("asset:")} == ours.tensors.keys()
    assert zlib.decompress(theirs["asset:chat_template.jinja"]).decode() == tiny.TEMPLATE
    for name, array in ours.tensors.items():
        assert np.array_equal(array, theirs[name]) and not array.flags.owndata
        assert array.dtype != np.uint8 or array.ctypes.data % 64 == 0


def test_any_flipped_bit_or_cut_is_refused(factors_file, read_bytes):
    data, random = factors_file.read_bytes(), np.random.default_rng(0)
    header_end = 8 + int.from_bytes(data[:8], "little")
    places = [
        *range(12),
        *range(header_end - 12, header_end + 4),
        *random.integers(header_end, size=400),
        *random.integers(len(data), size=200),
    ]
    for at in places:
        damaged = bytearray(data)
        damaged[at] ^= 1 << random.integers(8)
        for variant in damaged, data[:at]:
            with pytest.raises(FormatError):
                read_bytes(variant)


def test_each_kind_of_damage_is_named(factors_file, read_bytes, tmp_path):
    data = factors_file.read_bytes()
    save_file({"weight": np.zeros(4, np.float32)}, tmp_path / "plain")
    first = 8 + int.from_bytes(data[:8], "little")
    for damaged, kind, words in [
        (data[:-1], TruncatedError, "cut short by 1 "),
        (data + b"x", ManifestError, "follow the last tensor"),
        (
            data[:first] + bytes([data[first] ^ 1]) + data[first + 1 :],
            ChecksumError,
            r"tensor \S+\.u ",
        ),
        (data.replace(b'rank\\":64', b'rank\\":96', 1), ChecksumError, "the manifest"),
        (b"", NotSqpkError, "empty"),
        (b"GGUF" + bytes(100), NotSqpkError, "GGUF"),
        ((tmp_path / "plain").read_bytes(), NotSqpkError, "plain safetensors"),
        (data.replace(b'"format_version":"3"', b'"format_version":"9"'), VersionError, "Upgrade"),
        ((1 << 42).to_bytes(8, "little") + data[8:], ManifestError, "above the limit"),
    ]:
        with pytest.raises(kind, match=words):
            read_bytes(damaged)


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (("layers", "model.layers.0.mlp.up_proj", "rank"), 32, "shape"),
        (("layers", "model.layers.0.mlp.up_proj", "rows"), 1 << 40, "outside"),
        (("layers", "model.layers.0.mlp.up_proj", "rows"), True, "no valid rows"),
        (("tables", "model.embed_tokens", "bits"), 5, "5 bits"),
        (("config", "max_position_embeddings"), 1 << 40, "max_position_embeddings"),
        (("config", "num_hidden_layers"), 1 << 30, "num_hidden_layers"),
        (("tied", "lm_head"), "nothing", "shares no table"),
    ],
)
def test_a_false_manifest_is_refused_even_with_good_checksums(
    factors_file, read_bytes, path, value, words
):
    header, manifest, body = split_file(factors_file.read_bytes())
    place = manifest
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = value
    with pytest.raises(ManifestError, match=words):
        read_bytes(resigned(header, manifest, body))


def test_frequent_rows_must_lie_in_the_table(tmp_path):
    def edit(_manifest, tensors, _assets):
        tensors["model.embed_tokens.frequent_ids"][-1] = tiny.VOCABULARY

    with pytest.raises(ManifestError, match="frequent rows"):
        tiny.packed_file(tmp_path / "m.sqpk", edit=edit)
    assert not list(tmp_path.iterdir())


def test_an_asset_cannot_inflate_past_its_limit(factors_file, monkeypatch):
    monkeypatch.setattr(reader, "MAX_ASSET_BYTES", 1000)
    with pytest.raises(ManifestError, match="above 1,000 bytes"):
        read(factors_file)


def test_a_short_fuzz_finds_only_named_errors(factors_file, tmp_path):
    filtered = tiny.packed_file(tmp_path / "m.sqpk", stages=0)
    outcomes = fuzz([factors_file.read_bytes(), filtered.read_bytes()], range(300))
    assert outcomes["ran"] > 10 and outcomes["ManifestError"] > 10


def test_a_full_disk_leaves_the_earlier_file(factors_file, tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    file, path = read(factors_file), tmp_path / "m.sqpk"
    path.write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ShamanQError, match="No space left"):
        write(path, file.manifest, file.tensors, file.assets)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"earlier"


def test_a_kill_leaves_the_earlier_file(factors_file, tmp_path):
    (tmp_path / "m.sqpk").write_bytes(b"earlier")
    script = f"""
import os, pathlib
from shamanq_formats import reader, writer
file = reader.read({str(factors_file)!r})
os.fsync = lambda _: os.kill(os.getpid(), 9)
writer.write(pathlib.Path("m.sqpk"), file.manifest, file.tensors, file.assets)
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path).returncode == -9
    assert [path.read_bytes() for path in tmp_path.glob("*.sqpk")] == [b"earlier"]
