"""A mixture whose file is larger than the memory."""

import errno
import mmap
import os
import sys

import numpy as np
import pytest

from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime import load
from shamanq_runtime.engines.native import expert_file
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Span
from tests import tiny
from tests.runtime.test_engines import IDS, in_pieces

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="there the file is only mapped")


@pytest.fixture
def path(tmp_path):
    sizes = dict(num_experts=24, num_experts_per_tok=3, mlp_only_layers=[1], num_hidden_layers=3)
    return tiny.packed_file(tmp_path / "m.sqpk", "qwen3_moe", stages=0, **sizes)


@pytest.mark.parametrize("cache_bytes", [0, 700_000, 10**9])
def test_any_amount_of_memory_gives_the_same_logits_without_the_mapped_experts(path, cache_bytes):
    wanted = in_pieces(NativeEngine(read(path), 2, 256))
    file = read(path)
    for name, layer in file.manifest.layers.items():
        if layer.experts:
            file.parts(name)["signs"][:] = 0  # in this process's map alone
    found = in_pieces(NativeEngine(file, 2, 256, expert_cache_bytes=cache_bytes))
    np.testing.assert_array_equal(found, wanted)


def test_it_begins_by_itself_when_the_memory_is_short(path, monkeypatch, caplog):
    def reply():
        model = load(path, backend="cpu")
        from_disk = model._generator.scheduler._engine.expert_cache_bytes is not None
        return from_disk, model.generate("Once", max_tokens=20, seed=0).token_ids

    monkeypatch.setattr("shamanq_runtime.loading._MOST_COPIED", 0)
    from_disk, wanted = reply()
    assert not from_disk and not caplog.text
    monkeypatch.setattr(expert_file, "available_memory", lambda: path.stat().st_size // 2)
    assert reply() == (True, wanted) and "read from disk" in caplog.text


def test_a_file_that_is_too_large_for_a_writable_map_runs(path, monkeypatch):
    class RefusesCopies(mmap.mmap):
        def __new__(cls, descriptor, length, access):
            if access == mmap.ACCESS_COPY:
                raise OSError(errno.ENOMEM, "Cannot allocate memory")
            return super().__new__(cls, descriptor, length, access=access)

    wanted = in_pieces(NativeEngine(read(path), 1, 256))
    monkeypatch.setattr(mmap, "mmap", RefusesCopies)
    found = in_pieces(NativeEngine(read(path), 1, 256, expert_cache_bytes=0))
    np.testing.assert_array_equal(found, wanted)


def test_a_failed_read_is_an_error_and_leaves_no_wrong_expert_behind(path):
    def logits(engine):
        return engine.run([Span(engine.new_cache(), IDS)])[0].logits

    engine = NativeEngine(read(path), 1, 256, expert_cache_bytes=10**9)
    descriptor = engine._expert_file.descriptor
    with open(os.dup(descriptor), "rb") as real, open(os.devnull, "rb") as empty:  # noqa: PTH123
        os.dup2(empty.fileno(), descriptor)
        with pytest.raises(ShamanQError, match="cannot be read"):
            logits(engine)
        os.dup2(real.fileno(), descriptor)
    np.testing.assert_array_equal(logits(engine), logits(NativeEngine(read(path), 1, 256)))


def test_a_file_that_is_replaced_meanwhile_is_not_mixed_in(path, tmp_path):
    file = read(path)
    tiny.packed_file(tmp_path / "other.sqpk", "qwen3_moe", stages=0).replace(path)
    with pytest.raises(ShamanQError, match="was replaced"):
        NativeEngine(file, 1, 256, expert_cache_bytes=0)
