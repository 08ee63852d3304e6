"""Mixtures, hybrids and latent attention on the native engine, against stock transformers."""

import numpy as np
import pytest

from shamanq_formats.reader import read
from shamanq_runtime import load
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Span
from shamanq_runtime.engines.selection import open_engine
from tests import tiny
from tests.runtime.test_engines import IDS, in_pieces, stock_logits

TIED_ROUTES = 8  # tokens at which the least rounding may pick another expert


@pytest.fixture(scope="module", params=[*tiny.RECOMBINED, "gpt_oss"])
def path(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("family")
    return tiny.packed_file(folder / "m.sqpk", request.param, stages=0)


def test_a_prefill_and_single_tokens_give_stock_logits(path):
    engine = open_engine(read(path), "cpu", None, None, exact=True)
    assert isinstance(engine, NativeEngine)
    errors = sorted(map(tiny.relative_error, in_pieces(engine), stock_logits(path)))
    assert errors[-TIED_ROUTES] < tiny.CPU_ERROR


def test_a_batch_and_a_reused_prefix_change_no_logit(path):
    engine = NativeEngine(read(path), 2, 256)
    (alone,) = engine.run([Span(engine.new_cache(), IDS, len(IDS))])
    first, other = engine.new_cache(), engine.new_cache()
    engine.run([Span(other, IDS[::-1][:70], 0), Span(first, IDS[:100], 0)])
    reused = first.prefix(95)
    start = reused.length
    spans = [Span(other, [5]), Span(reused, IDS[start:], len(IDS) - start), Span(first, [IDS[100]])]
    _, of_reused, of_first = engine.run(spans)
    assert 64 <= start < 100
    np.testing.assert_array_equal(of_reused.logits, alone.logits[start:])
    np.testing.assert_array_equal(of_first.logits[0], alone.logits[100])


def test_drafts_change_no_token(path):
    model = load(path, backend="cpu")
    engine, kept = model._generator.scheduler._engine, []
    engine.keep_drafts = lambda *given, keep=engine.keep_drafts: kept.append(1) or keep(*given)
    options = dict(max_tokens=40, seed=0, top_k=2, logprobs=1, logit_bias={70: 12.0})
    drafted, plain = (
        model.generate([70] * 20, prompt_lookup=looks_up, **options) for looks_up in (True, False)
    )
    assert kept and drafted.logprobs == plain.logprobs
