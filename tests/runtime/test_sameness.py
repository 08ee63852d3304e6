"""A sequence's logits are its own: nothing that runs beside it or before it changes one bit."""

import numpy as np
import pytest

from shamanq_formats.reader import read
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Span
from shamanq_runtime.kernels.cpu.runner import Runner
from tests import tiny

FORMS = {"filtered": 0, "factors": 1, "stacked": 2}


@pytest.fixture(scope="module", params=FORMS)
def file(request, tmp_path_factory):
    def add_outliers(manifest, tensors, _assets):
        """Only some tokens have them, so only some need a table of remainders."""
        random, table = np.random.default_rng(0), tensors["model.embed_tokens.weight"]
        for token in range(0, len(table), 3):
            table[token, random.integers(table.shape[1])] = 20
        for name, layer in manifest.layers.items():
            tensors[f"{name}.s2"][..., random.integers(layer.columns)] *= 12

    sizes = dict(hidden_size=640, intermediate_size=1100, head_dim=32, table_bits=16)
    path = tmp_path_factory.mktemp("outliers") / "m.sqpk"
    return read(tiny.packed_file(path, stages=FORMS[request.param], edit=add_outliers, **sizes))


@pytest.mark.parametrize("seed", range(2))
def test_neighbours_threads_chunks_and_prefixes_change_nothing(file, instruction_set, seed):
    random, engine = np.random.default_rng(seed), NativeEngine(file, 1, 128)
    ids, alone = random.integers(256, size=72).tolist(), engine.new_cache()
    wanted = np.concatenate([engine.run([Span(alone, [token])])[0].logits for token in ids])
    cache = alone.prefix(int(random.integers(20)))
    while (start := cache.length) < len(ids):
        engine.use(Runner(int(random.integers(1, 6)), oversubscribe=True))
        part = ids[start : start + random.choice([1, 2, 3, 7, 15])]
        sizes = random.integers(1, 4, size=random.integers(4))
        spans = [Span(engine.new_cache(), random.integers(256, size=n).tolist()) for n in sizes]
        spans.insert(place := random.integers(len(spans) + 1), Span(cache, part, len(part)))
        found = engine.run(spans)[place].logits
        np.testing.assert_array_equal(found, wanted[start : start + len(part)])
