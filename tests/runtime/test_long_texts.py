"""Texts that outgrow a RoPE, and recurrent blocks that cannot be cut back."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from shamanq_formats.reader import read
from shamanq_runtime import load
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Span
from shamanq_runtime.engines.selection import open_engine
from tests import tiny

IDS = tiny.some_ids(200)


def test_yarn_that_is_added_to_a_config_lengthens_its_context(tmp_path):
    def edit(manifest, *_):
        config = {k: v for k, v in manifest.config.items() if not k.startswith("rope")}
        return replace(
            manifest, config=config | dict(rope_scaling=dict(rope_type="yarn", factor=4.0))
        )

    path = tiny.packed_file(tmp_path / "m.sqpk", edit=edit, max_position_embeddings=64)
    found = Cursor(open_engine(read(path), "cpu", None, 256, exact=True)).forward(IDS, 0, 9)
    wanted = tiny.stock_model(path)(torch.tensor([IDS])).logits[0, -9:]
    assert tiny.relative_error(found, wanted) < tiny.CPU_ERROR


LONG = dict(rope_type="longrope", rope_theta=1e4, original_max_position_embeddings=32)
LONG |= dict(short_factor=[1.0] * 8, long_factor=[1.0 + 3 * n for n in range(8)])
DYNAMIC = dict(rope_type="dynamic", rope_theta=1e4, factor=8.0)


@pytest.mark.parametrize(
    ("family", "changes"),
    [
        ("phi3", dict(rope_parameters=LONG, original_max_position_embeddings=32)),
        ("llama", dict(rope_parameters=LONG)),
        ("llama", dict(rope_parameters=DYNAMIC, max_position_embeddings=32)),
    ],
)
def test_a_rope_that_switches_gives_generates_tokens_whatever_ran_before(tmp_path, family, changes):
    path = tiny.packed_file(tmp_path / "m.sqpk", family, **changes)
    model = load(path, backend="cpu" if family == "phi3" else "reference", kv_bits=16)
    assert isinstance(model._generator.scheduler._engine.inner, NativeEngine) == (family == "phi3")
    for length in (26, 20, 150, 45, 26):
        prompt, barred = torch.tensor([IDS[:length]]), range(256, tiny.VOCABULARY)
        options = dict(max_new_tokens=10, do_sample=False, suppress_tokens=list(barred))
        wanted = tiny.stock_model(path).generate(prompt, **options)[0, length:].tolist()
        options = dict(max_tokens=10, temperature=0, logit_bias={256: -100, 257: -100})
        assert model.generate(IDS[:length], **options).token_ids == wanted, length


@pytest.fixture(scope="module")
def hybrid(tmp_path_factory):
    path = tmp_path_factory.mktemp("hybrid") / "m.sqpk"
    return tiny.packed_file(path, "qwen3_5_moe_text", max_position_embeddings=1024)


@pytest.mark.parametrize("length", [30, 300])
def test_the_next_turn_goes_on_from_a_snapshot(hybrid, monkeypatch, length):
    model, prompt = load(hybrid, backend="cpu"), tiny.some_ids(length)
    model.generate(prompt, max_tokens=400, logit_bias={tiny.END_ID: -100}, seed=0)
    run, counts = model._generator.scheduler._engine.run, []
    monkeypatch.setattr(
        model._generator.scheduler._engine,
        "run",
        lambda s: (counts.append(len(s[0].ids)), run(s))[1],
    )
    turn = prompt[:-3] + IDS[:20]  # as when a template drops the reasoning that it opened
    found = model.generate(turn, max_tokens=8, temperature=0).token_ids
    assert counts[0] <= 28
    assert (
        found == load(hybrid, backend="cpu").generate(turn, max_tokens=8, temperature=0).token_ids
    )


@pytest.mark.parametrize("family", ["qwen3_5_moe_text", "gemma4_text"])
def test_a_batch_gives_each_sequence_what_it_gets_alone(tmp_path, family):
    engine = open_engine(read(tiny.packed_file(tmp_path / "m.sqpk", family)), "cpu", None, None)
    texts = [IDS[:70], IDS[9:10], IDS[50:200]]
    together = engine.run([Span(engine.new_cache(), ids) for ids in texts])
    for ids, scores in zip(texts, together, strict=True):
        cursor = Cursor(engine)
        alone = [cursor.forward([token], at) for at, token in enumerate(ids)][-1]
        np.testing.assert_array_equal(scores.logits, alone)
