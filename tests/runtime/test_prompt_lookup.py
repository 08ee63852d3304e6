"""Drafts change how many steps a reply takes, and nothing else."""

import json
import random

import pytest

from shamanq_runtime import load
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.generation.prompt_lookup import PromptLookup
from tests import tiny
from tests.runtime.test_long_texts import LONG
from tools.synthetic_model import byte_tokenizer

NEVER_ENDS = {tiny.END_ID: -100, tiny.TURN_ID: -100}
PROMPT = tiny.some_ids(21)


@pytest.fixture
def steps(monkeypatch):
    """Gets the number of drafts in each step of the native engine."""
    found, run = [], NativeEngine.run

    def counted(engine, spans):
        found.append(sum(len(span.drafts) for span in spans))
        return run(engine, spans)

    monkeypatch.setattr(NativeEngine, "run", counted)
    return found


def assert_drafts_change_nothing(path, monkeypatch, steps, prompt=PROMPT, **options):
    """The drafts are the true reply, with a wrong token now and then."""
    wanted = load(path).generate(prompt, prompt_lookup=False, **options)
    assert not any(steps)
    text, chance = prompt + wanted.token_ids, random.Random(0)

    def draft(_lookup, ids, most):
        true = text[len(ids) :][: chance.randint(0, most)]
        return [token if chance.random() < 0.85 else (token + 1) % 256 for token in true]

    monkeypatch.setattr(PromptLookup, "draft", draft)
    steps.clear()
    model = load(path)
    found = model.generate(prompt, **options)
    assert (found.token_ids, found.logprobs) == (wanted.token_ids, wanted.logprobs)
    assert found.finish_reason == wanted.finish_reason
    assert len(steps) < 0.6 * len(found.token_ids) < sum(steps)
    return model, text


@pytest.mark.parametrize(
    "family", ["llama", "gpt2", "qwen2", "mistral", "gemma4_text", "qwen3_5_moe_text"]
)
def test_every_kind_of_cache_takes_back_wrong_drafts(tmp_path, monkeypatch, steps, family):
    """Equal log-probabilities show equal logits. The reply runs to the context's end."""
    path = tiny.packed_file(tmp_path / "m.sqpk", family, stages=0)
    options = dict(seed=0, logprobs=3, logit_bias=NEVER_ENDS)
    model, text = assert_drafts_change_nothing(path, monkeypatch, steps, **options)
    again, afresh = (own.generate(text[:-1], **options) for own in (model, load(path)))
    assert len(text) == 257 and again.logprobs == afresh.logprobs


def test_a_rope_that_switches(tmp_path, monkeypatch, steps):
    changes = dict(rope_parameters=LONG, original_max_position_embeddings=32)
    path = tiny.packed_file(tmp_path / "m.sqpk", "phi3", **changes)
    options = dict(max_tokens=80, seed=0, logprobs=0, logit_bias=NEVER_ENDS)
    assert_drafts_change_nothing(path, monkeypatch, steps, **options)


WORDS = {"type": "array", "items": {"type": "string", "maxLength": 9}, "minItems": 6}


@pytest.mark.parametrize(
    "options",
    [
        dict(temperature=0),
        dict(temperature=2.0, top_k=5, repetition_penalty=1.5),
        dict(temperature=1.0, repetition_penalty=1.5, repetition_window=7),
        dict(temperature=1.0, frequency_penalty=0.5),
        dict(temperature=1.0, top_k=0, top_p=0.9),
        dict(temperature=1.0, json_schema=WORDS, logit_bias=None),
    ],
    ids=str,
)
def test_every_sampler_draws_the_same_tokens_from_shortlists(tmp_path, monkeypatch, steps, options):
    def with_words(_manifest, _tensors, assets):
        if "json_schema" not in options:
            assets["tokenizer.json"] = byte_tokenizer(20_000).to_str()

    path = tiny.packed_file(tmp_path / "m.sqpk", stages=0, vocab_size=20_000, edit=with_words)
    options = dict(max_tokens=70, seed=1, logit_bias=NEVER_ENDS) | options
    assert_drafts_change_nothing(path, monkeypatch, steps, **options)


def test_a_reply_that_repeats_itself_takes_few_steps_by_default(chat_file, steps):
    found = load(chat_file).generate(PROMPT, max_tokens=100, logit_bias={65: 100})
    assert found.token_ids == [65] * 100 and len(steps) < 25


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("abcdefgh xbcd", ""),
        ("abcdefgh abcd", "e"),
        ("abcdefghijklmnopq abcdefgh", "ij"),
        ("abcdefXXX cdefYYY abcdef", "XX"),  # the longest match, and not the latest
        ("xy" * 9, "xyxyx"),
    ],
)
def test_longer_matches_give_longer_drafts(text, wanted):
    lookup = PromptLookup()
    drafts = [lookup.draft(text.encode()[:end], 15) for end in range(1, len(text) + 1)]
    assert bytes(drafts[-1]).decode() == wanted
    assert lookup.draft(text.encode(), 2) == drafts[-1][:2]


def test_bench_times_a_reply_both_ways(run, chat_file, tmp_path, steps):
    (prompt := tmp_path / "prompt.txt").write_text("Grüße, again and again.", "utf-8-sig")
    arguments = "bench", chat_file, "--prompt-file", prompt, "--gen-tokens", 6, "--repeats", 1
    found = json.loads(run(*arguments, "--json").stdout)
    assert found["reply_tokens"] == 6 and len(steps) == 12
    speedup = found["decode_tokens_per_s"] / found["plain_decode_tokens_per_s"]
    assert found["lookup_speedup"] == pytest.approx(speedup)
    assert "with prompt lookup" in run(*arguments).stdout
    prompt.write_bytes("Grüße".encode("latin-1"))
    assert "UTF-8" in run(*arguments, status=1).stderr
