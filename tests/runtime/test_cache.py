"""The native engine's pages, and attention over them."""

import numpy as np
import pytest
import torch

from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime import load
from shamanq_runtime.engines import selection
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.native.cache import bytes_of_context
from shamanq_runtime.engines.native.engine import NativeEngine, architecture_of
from shamanq_runtime.engines.protocol import Span
from shamanq_runtime.kernels.cpu.runner import Runner
from tests import tiny

LONG = dict(max_position_embeddings=2048)
SLIDING = dict(sliding_window=100, **LONG)
IDS = tiny.some_ids(700)


def held(cache):
    return sum(page.nbytes for page in cache.pages())


def filled(engine, ids):
    cache = engine.new_cache()
    engine.run([Span(cache, ids, 0)])
    return cache


@pytest.fixture(scope="module", params=["qwen3", "gemma3_text"])
def long_case(request, tmp_path_factory):
    changes = SLIDING if request.param == "gemma3_text" else LONG
    path = tiny.packed_file(tmp_path_factory.mktemp("long") / "m.sqpk", request.param, **changes)
    return read(path), tiny.stock_model(path)(torch.tensor([IDS])).logits[0].numpy()


@pytest.mark.parametrize(("bits", "tolerance"), [(16, 2e-3), (8, 1.5e-2)])
def test_a_long_text_follows_stock_transformers(long_case, instruction_set, bits, tolerance):
    file, wanted = long_case
    found = Cursor(NativeEngine(file, None, len(IDS), bits)).forward(IDS, 0, len(IDS))
    assert tiny.relative_error(found[300:], wanted[300:]) < tolerance


def test_logits_do_not_depend_on_cuts_neighbours_or_threads(long_case, instruction_set):
    engine = NativeEngine(long_case[0], 1, len(IDS))
    wanted = Cursor(engine).forward(IDS, 0, len(IDS))
    engine.use(Runner(9, oversubscribe=True))
    random, cache, other, found = np.random.default_rng(0), *(engine.new_cache() for _ in "ab"), []
    while cache.length < len(IDS):
        ids = IDS[cache.length :][: random.choice([1, 1, 1, 2, 7, 64, 150])]
        beside = [Span(other, [5] * int(random.integers(1, 9)), 0)] * int(random.integers(2))
        found.append(engine.run([*beside, Span(cache, ids, len(ids))])[-1].logits)
    np.testing.assert_array_equal(np.concatenate(found), wanted)


def test_a_key_channel_a_thousand_times_the_rest_costs_the_others_nothing(tmp_path):
    def edit(_manifest, tensors, _assets):
        for name, bias in tensors.items():
            if name.endswith("c_attn.bias"):
                bias[len(bias) // 3 + 3] = 1000

    path = tiny.packed_file(tmp_path / "m.sqpk", "gpt2", edit=edit)
    wide, narrow = (
        Cursor(NativeEngine(read(path), None, 200, bits)).forward(IDS[:200], 0, 100)
        for bits in (16, 8)
    )
    assert 0 < tiny.relative_error(narrow, wide) < 5e-3


@pytest.mark.parametrize("length", [0, 63, 500, 640, 690])
def test_a_prefix_goes_its_own_way_and_leaves_its_source_whole(long_case, length):
    engine = NativeEngine(long_case[0], None, 1024)
    source = filled(engine, IDS)
    cut, text = source.prefix(length), IDS[:length] + IDS[:90]
    assert cut.length == source.reusable(length) == (690 if length == 690 else length // 64 * 64)
    found = engine.run([Span(cut, text[cut.length :]), Span(source, [1])])
    np.testing.assert_array_equal(found[0].logits, Cursor(engine).forward(text, 0))
    np.testing.assert_array_equal(found[1].logits, Cursor(engine).forward([*IDS, 1], 0))


def test_memory_follows_the_positions_in_use_and_closed_pages_are_shared(tmp_path):
    file = read(tiny.packed_file(tmp_path / "m.sqpk", head_dim=128, **LONG))
    for bits in (8, 16):
        engine = NativeEngine(file, None, 2048, bits)
        cache = filled(engine, IDS[:640])
        assert held(cache) == pytest.approx(
            bytes_of_context(architecture_of(file), 640, bits), 0.01
        )
        assert held(engine.new_cache()) < held(cache) / 6
        assert sum(a is b for a in cache.pages() for b in cache.prefix(640).pages()) >= 10


def test_sliding_layers_stop_growing_and_cannot_be_cut_back_past_what_they_keep(tmp_path):
    engine = NativeEngine(
        read(tiny.packed_file(tmp_path / "m.sqpk", "mistral", **SLIDING)), 1, 2048
    )
    short, long = filled(engine, IDS[:640]), filled(engine, IDS[:640] * 3)
    assert held(short) == held(long)
    assert long.reusable(1920 - 448) == 1920 - 448 and long.reusable(1000) == 0


@pytest.mark.parametrize(("reply", "dropped"), [(400, 400), (1000, 1000), (1, 400), (1000, 1400)])
def test_a_sliding_model_runs_only_what_follows_the_cut(tmp_path, reply, dropped):
    changes = SLIDING | dict(max_position_embeddings=4096)
    path, prompt = tiny.packed_file(tmp_path / "m.sqpk", "gemma3_text", **changes), IDS * 4
    model, greedy = load(path), dict(temperature=0, logit_bias={tiny.END_ID: -100})
    text = (prompt + model.generate(prompt, max_tokens=reply, **greedy).token_ids)[:-dropped]
    turn = model.generate([*text, 1, 2], max_tokens=9, **greedy)
    assert len(text) - turn.cached_tokens < 64
    assert turn.token_ids == load(path).generate([*text, 1, 2], max_tokens=9, **greedy).token_ids


def test_the_default_context_grows_with_the_memory(tmp_path, monkeypatch):
    path = tiny.packed_file(tmp_path / "m.sqpk", max_position_embeddings=10**6)
    enough = 4 * bytes_of_context(architecture_of(read(path)), 16384, 8)
    for memory, bits, context in [
        (0, 8, 4096),
        (enough, 8, 16384),
        (enough, 16, 8192),
        (1e12, 8, 32768),
    ]:
        monkeypatch.setattr(selection, "total_memory", lambda memory=memory: memory)
        assert load(path, backend="cpu", kv_bits=bits).context == context


def test_bits_that_cannot_be_had_are_named(chat_file, caplog):
    with pytest.raises(ShamanQError, match="8 or 16"):
        load(chat_file, kv_bits=4)
    load(chat_file, backend="reference", kv_bits=8)
    assert "8-bit cache" in caplog.text
