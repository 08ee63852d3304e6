"""Sums of eight bits, the head's shortlist, and the work of many threads."""

import numpy as np
import pytest
import torch

from shamanq_formats import ShamanQError
from shamanq_formats.dense import dense_layer
from shamanq_formats.reader import read
from shamanq_runtime import load
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Shortlist, Span
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.kernels.cpu.runner import Runner
from tests import tiny
from tools.synthetic_model import byte_tokenizer

WIDE = dict(hidden_size=600, intermediate_size=1100, head_dim=64, num_hidden_layers=1)
ROWS, IDS = 40_013, tiny.some_ids(40)


def logits_of(engine):
    return Cursor(engine).forward(IDS, 0, len(IDS))


def test_wide_layers_are_close_by_default_and_closer_when_exact(tmp_path, instruction_set):
    path = tiny.packed_file(tmp_path / "m.sqpk", **WIDE)
    wanted = tiny.stock_model(path)(torch.tensor([IDS])).logits[0].numpy()
    quick, exact = (logits_of(open_engine(read(path), "cpu", None, None, exact=e)) for e in (0, 1))
    assert tiny.relative_error(exact, wanted) < 1e-3
    assert tiny.relative_error(quick, wanted) < (0.02 if "vnni" in instruction_set else 0.04)


def test_an_activation_a_thousand_times_the_rest_does_not_drown_them(tmp_path, instruction_set):
    """The next layer's bias takes away all that it adds, so the logits come from the rest."""

    def edit(manifest, tensors, _assets):
        name = "transformer.h.0.mlp.c_proj"
        parts = {part: tensors[f"{name}.{part}"] for part in ("u", "vt", "s1", "s2")}
        tensors["transformer.h.0.mlp.c_fc.bias"][77] = 1000
        tensors[f"{name}.bias"] -= 1000 * dense_layer(manifest.layers[name], parts)[:, 77]

    path = tiny.packed_file(tmp_path / "m.sqpk", "gpt2", edit=edit, n_embd=256, n_layer=1)
    wanted = tiny.stock_model(path)(torch.tensor([IDS])).logits[0].numpy()
    assert tiny.relative_error(logits_of(NativeEngine(read(path), None, 64)), wanted) < 0.03


def test_threads_that_share_tables_give_the_same_logits_and_repeat_little(
    tmp_path, instruction_set
):
    engine = NativeEngine(read(tiny.packed_file(tmp_path / "m.sqpk", **WIDE)), 1, 64)
    wanted = logits_of(engine)
    engine.use(Runner(16, oversubscribe=True))
    up = engine.count_work()["up"]
    np.testing.assert_array_equal(Cursor(engine).forward(IDS[:1], 0), wanted[:1])
    assert up.tasks > 16 and up.tabulated == up.columns
    np.testing.assert_array_equal(logits_of(engine), wanted)


def large_head(path, bits=4, tokens=ROWS, edit=None, stages=0):
    def with_tokens(manifest, tensors, assets):
        assets["tokenizer.json"] = byte_tokenizer(tokens).to_str()
        return edit and edit(manifest, tensors, assets)

    return tiny.packed_file(path, vocab_size=ROWS, table_bits=bits, edit=with_tokens, stages=stages)


def test_a_shortlist_has_the_best_logits_exactly(tmp_path, instruction_set):
    engine = NativeEngine(read(large_head(tmp_path / "m.sqpk", 3)), None, 64)
    wanted, among = logits_of(engine)[-14:], ROWS - 5000
    spans = [
        Span(engine.new_cache(), IDS[: len(IDS) - 13 + i], 1, Shortlist(1 + i, among))
        for i in range(14)
    ]
    for span, found, logits in zip(spans, engine.run(spans), wanted, strict=True):
        best = np.sort(logits[:among].argsort()[-span.shortlist.best :])
        np.testing.assert_array_equal(found.rows, best)
        np.testing.assert_array_equal(found.logits[0], logits[best])


def test_the_head_of_an_earlier_version_gives_all_of_its_logits(tmp_path):
    engine = NativeEngine(read(large_head(tmp_path / "m.sqpk", stages=1)), None, 64)
    (scores,) = engine.run([Span(engine.new_cache(), IDS, 1, Shortlist(4, ROWS))])
    assert scores.rows is None
    np.testing.assert_array_equal(scores.logits, logits_of(engine)[-1:])


@pytest.mark.parametrize(
    "options",
    [
        dict(temperature=0),
        dict(temperature=0, repetition_penalty=3.0),
        dict(temperature=1.0, repetition_penalty=0.3),
        dict(temperature=2.0, top_k=4, top_p=0.9),
        dict(temperature=2.0, top_k=0),
    ],
    ids=str,
)
def test_the_sampled_tokens_are_those_of_the_whole_head(tmp_path, monkeypatch, options):
    model = load(large_head(tmp_path / "m.sqpk", tokens=ROWS // 2))
    found = model.generate("abc", max_tokens=60, seed=0, **options).token_ids
    monkeypatch.setattr("shamanq_runtime.generation.sampling.Sampler.shortlist", lambda *_: None)
    assert found == model.generate("abc", max_tokens=60, seed=0, **options).token_ids
    assert len(found) == 60 and max(found) < ROWS // 2


@pytest.mark.parametrize("stages", [0, 1])
def test_a_shortlist_does_not_hide_nan(tmp_path, instruction_set, stages):
    def edit(_manifest, tensors, _assets):
        tensors["model.norm.weight"][3] = np.nan

    with pytest.raises(ShamanQError, match="not finite"):
        load(large_head(tmp_path / "m.sqpk", edit=edit, stages=stages)).generate("a")
