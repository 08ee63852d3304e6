from dataclasses import replace

import numpy as np
import pytest
import torch
from tokenizers import Tokenizer, decoders, models
from transformers import (
    MinPLogitsWarper,
    RepetitionPenaltyLogitsProcessor,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from shamanq_formats import ShamanQError
from shamanq_runtime import load
from shamanq_runtime.chat import template as chat_template
from shamanq_runtime.chat.template import ChatTemplate
from shamanq_runtime.engines.protocol import Scores
from shamanq_runtime.generation.sampling import Rows, Sampler, Sampling, candidates
from shamanq_runtime.generation.text_stream import TextStream
from tests import tiny
from tests.scripted import ids_of, scripted

HELLO = [{"role": "user", "content": "Hello"}]


@pytest.mark.parametrize(
    ("top_k", "top_p", "min_p"),
    [(0, 1, 0), (40, 1, 0), (0, 0.9, 0), (0, 1, 0.1), (50, 0.8, 0.05), (0, 0, 0)],
)
def test_candidates_equal_transformers(top_k, top_p, min_p):
    logits = 3 * np.random.default_rng(0).standard_normal(150_000, np.float32)
    scores = torch.tensor(logits[None]).double()
    for warper in (
        TemperatureLogitsWarper(0.7),
        TopKLogitsWarper(top_k or 10**9),
        TopPLogitsWarper(top_p),
        MinPLogitsWarper(min_p),
    ):
        scores = warper(None, scores)
    ids, weights = candidates(logits, logits.max(), Sampling(0.7, top_k, top_p, min_p))
    assert ids.tolist() == scores[0].isfinite().nonzero()[:, 0].tolist()
    np.testing.assert_allclose(weights / weights.sum(), scores[0].softmax(0)[ids], rtol=1e-4)


def test_draws_follow_the_chances_and_the_penalty_equals_transformers():
    chances, sampler = np.float32([0.6, 0.3, 0.1]), Sampler(Sampling(1.0), 0, (), Rows(3))
    counts = np.bincount([sampler(Scores(np.log(chances)[None])) for _ in range(4000)])
    np.testing.assert_allclose(counts / 4000, chances, atol=0.025)
    logits = np.float32([2, -1, 1.8])
    wanted = RepetitionPenaltyLogitsProcessor(1.3)(
        torch.tensor([[0, 1]]), torch.tensor(logits[None])
    )
    assert (
        Sampler(Sampling(0, repetition_penalty=1.3), 0, [0, 1], Rows(3))(Scores(logits[None])) == 2
    )
    np.testing.assert_allclose(logits, wanted[0], rtol=1e-6)


def test_defaults_come_from_the_generation_config():
    config = dict(do_sample=True, temperature=0.6, top_k=20, top_p=0.95)
    assert Sampling.of_model(config) == Sampling(0.6, 20, 0.95)
    assert Sampling.of_model(config | dict(do_sample=False)).temperature == 0


def test_a_seed_repeats_whatever_ran_before_or_between(chat_file):
    model, options = load(chat_file), dict(max_tokens=12, temperature=1.0)
    alone = model.generate("abc", seed=1, **options).token_ids
    streams = model.stream("abc", seed=1, **options), model.stream("abd", seed=2, **options)
    first, second = zip(*zip(*streams, strict=False), strict=True)
    assert (
        [piece.token_id for piece in first] == alone[: len(first)] != [p.token_id for p in second]
    )


def test_characters_split_over_tokens_come_whole(chat_file):
    pieces = list(scripted(chat_file, "a🙂中b" + tiny.END)[0].stream("x"))
    assert [piece.text for piece in pieces if piece.text] == ["a", "🙂", "中", "b"]
    assert [piece.finish_reason for piece in pieces] == [None] * 9 + ["stop"]


@pytest.mark.parametrize(
    ("stop", "text", "reason"),
    [
        ("STOP", "go ST ", "stop"),
        (["OP!", "STOP"], "go ST ", "stop"),
        ("P!?", "go ST STOP!", "length"),
    ],
)
def test_a_stop_string_never_leaks_and_a_false_start_is_released(chat_file, stop, text, reason):
    result = scripted(chat_file, "go ST STOP!")[0].generate("x", stop=stop, max_tokens=11)
    assert (result.text, result.finish_reason) == (text, reason)


def test_a_word_keeps_its_leading_space_after_the_prompt():
    tokenizer = Tokenizer(models.WordLevel({"▁one": 0, "▁two": 1}))
    tokenizer.decoder = decoders.Metaspace()
    assert TextStream(tokenizer.decode, [0]).push(1, last=True) == " two"


def test_a_second_end_token_in_the_generation_config(tmp_path):
    def edit(manifest, *_):
        return replace(manifest, generation_config={"eos_token_id": [tiny.END_ID, tiny.TURN_ID]})

    path = tiny.packed_file(tmp_path / "m.sqpk", edit=edit)
    result = scripted(path, f"ok{tiny.TURN}more")[0].generate("x")
    assert (result.text, result.finish_reason, result.token_ids[-1]) == ("ok", "stop", tiny.TURN_ID)


def test_rows_without_a_token_are_never_sampled(chat_file):
    model, _ = scripted(chat_file, [tiny.VOCABULARY - 1])
    ids = model.generate("x", max_tokens=200, temperature=1.0, top_k=0, seed=0).token_ids
    assert len(ids) > 20 and max(ids) <= tiny.TURN_ID


def test_a_token_without_a_row_is_refused(tmp_path):
    path = tiny.packed_file(tmp_path / "m.sqpk", vocab_size=tiny.TURN_ID)
    with pytest.raises(ShamanQError, match=r"no row for the token '<\|turn\|>'"):
        load(path).generate(tiny.TURN)


@pytest.mark.parametrize("thinking", [None, True, False])
def test_chat_ids_equal_apply_chat_template_with_one_start_token(tmp_path, thinking):
    from tokenizers.processors import TemplateProcessing

    tokenizer = tiny.tokenizer_of(tiny.TEMPLATE)
    adds_start = TemplateProcessing(
        single=f"{tiny.END} $A", special_tokens=[(tiny.END, tiny.END_ID)]
    )
    tokenizer.backend_tokenizer.post_processor = adds_start

    def edit(_manifest, _tensors, assets):
        assets["tokenizer.json"] = tokenizer.backend_tokenizer.to_str()

    model, engine = scripted(
        tiny.packed_file(tmp_path / "m.sqpk", template=tiny.TEMPLATE, edit=edit), "a"
    )
    model.chat(HELLO, max_tokens=1, thinking=thinking)
    switch = {} if thinking is None else {"enable_thinking": thinking}
    wanted = tokenizer.apply_chat_template(HELLO, add_generation_prompt=True, **switch).input_ids
    assert engine.calls == [(wanted, 0)] and wanted[:2] == [tiny.END_ID, tiny.TURN_ID]


def test_template_features_render_as_in_transformers():
    source = """{% set ns = namespace(n=0) %}
    {% for m in messages[::-1] %}
        {% if loop.index > 2 %}{% break %}{% endif %}
        {% set ns.n = ns.n + 1 %}
{% generation %}{{ m | tojson }}
{{ m.content.split('<')[-1].lstrip() + '-' * 2 }}{% endgeneration %}
    {% endfor %}{{ ns.n }}{{ eos_token }}{{ tools is none }}{{ strftime_now('%Y') }}"""
    messages = [*HELLO, {"role": "assistant", "content": "é < ü"}, *HELLO]
    wanted = tiny.tokenizer_of(source).apply_chat_template(messages, tokenize=False)
    assert ChatTemplate(source, {"eos_token": tiny.END}).render(messages, {}) == wanted


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("{{ ''.__class__.__mro__ }}", "Python attribute"),
        ("{{ raise_exception.__globals__ }}", "Python attribute"),
        ("{{ 'a' * 10**12 }}", "too large"),
        ("{{ 9 ** (9 ** 9) }}", "too large"),
        (
            "{% set r = range(99999) %}{% for a in r %}{% for b in r %}{% endfor %}{% endfor %}",
            "too long",
        ),
        ("{% if %}", "Expected"),
    ],
)
def test_a_hostile_template_is_refused(monkeypatch, source, cause):
    monkeypatch.setattr(chat_template, "_MOST_SECONDS", 0.2 if cause == "too long" else 60)
    with pytest.raises(ShamanQError, match=cause):
        ChatTemplate(source, {}).render(HELLO, {})


def test_the_edge_of_the_context(chat_file):
    model = load(chat_file, context=8)
    with pytest.raises(ShamanQError, match="9 tokens, and the context holds 8"):
        model.stream("a" * 9)
    result = scripted(chat_file, "b", context=8)[0].generate("a" * 6)
    assert (result.text, result.finish_reason) == ("bbb", "length")
    assert len(model.generate("a" * 8).token_ids) == 1


def test_the_next_turn_runs_only_its_new_tokens(chat_file):
    model, engine = scripted(chat_file, "ok" + tiny.END)
    first = model.chat(HELLO)
    model.chat([*HELLO, {"role": "assistant", "content": first.text}, *HELLO])
    new = f"{tiny.END}{tiny.TURN}user\nHello{tiny.END}{tiny.TURN}assistant\n"
    assert engine.calls[3] == (ids_of(new), first.prompt_tokens + 2)


def test_bad_options_are_refused(chat_file):
    model = load(chat_file)
    for options in (
        dict(temperature=-1),
        dict(top_p=float("nan")),
        dict(max_tokens=0),
        dict(top_k=1.5),
    ):
        with pytest.raises(ShamanQError, match=next(iter(options))):
            model.stream("a", **options)
    with pytest.raises(TypeError, match="temprature"):
        model.generate("a", temprature=1)


def test_a_special_token_can_be_a_stop_and_is_otherwise_hidden(chat_file):
    reply = f"ab{tiny.TURN}cd{tiny.END}"
    assert scripted(chat_file, reply)[0].generate("x").text == "abcd"
    stopped = scripted(chat_file, reply)[0].generate("x", stop=[tiny.TURN])
    assert (stopped.text, stopped.finish_reason, len(stopped.token_ids)) == ("ab", "stop", 3)


@pytest.mark.parametrize("prompt", ["a😀\n", "깰깰", "😀😀é", "a"])
@pytest.mark.parametrize("reply", ["\n깰a", "a😀", "é"])
def test_byte_fallback_text_equals_the_tokenizers(prompt, reply):
    tokens = {f"<0x{byte:02X}>": byte for byte in range(256)} | {"a": 256}
    tokenizer = Tokenizer(models.BPE(tokens, [], byte_fallback=True))
    tokenizer.decoder = decoders.Sequence([decoders.ByteFallback(), decoders.Fuse()])
    text, ids = (
        TextStream(tokenizer.decode, tokenizer.encode(prompt).ids),
        tokenizer.encode(reply).ids,
    )
    assert (
        "".join(text.push(token, last=at == len(ids)) for at, token in enumerate(ids, 1)) == reply
    )


def test_thousands_of_messages_are_trimmed_in_a_few_renderings(chat_file, monkeypatch):
    renderings, render = [], ChatTemplate.render

    def counted(template, messages, *more, **options):
        renderings.extend([1] * (len(messages) > 20))  # the probes are shorter
        return render(template, messages, *more, **options)

    monkeypatch.setattr(ChatTemplate, "render", counted)
    turns = [
        {"role": role, "content": str(i)} for i in range(2000) for role in ("user", "assistant")
    ]
    model = scripted(chat_file, "a", context=4000)[0]
    kept = model._generator.prompter.newest_turns([*turns, *HELLO], {}, 3999)
    assert 5 < len(renderings) <= 13  # a bisection
    assert 3960 < model.chat(kept, max_tokens=1).prompt_tokens < 4000


def test_the_final_message_is_continued_as_in_transformers(chat_file):
    messages = [*HELLO, {"role": "assistant", "content": "Well, "}]
    model, engine = scripted(chat_file, "so")
    assert model.chat(messages, continue_final_message=True, max_tokens=2).text == "so"
    wanted = tiny.tokenizer_of(tiny.TEMPLATE).apply_chat_template(
        messages, continue_final_message=True
    )
    assert engine.calls[0][0] == wanted.input_ids


@pytest.mark.parametrize("rows", [None, np.int32([2, 5, 7])])
def test_the_bias_and_the_penalties_follow_openais_formula(rows):
    ids = list(range(3) if rows is None else rows.tolist())
    settings = Sampling(0, presence_penalty=0.5, frequency_penalty=0.25)
    sampler = Sampler(settings, 0, ids, Rows(9), {ids[2]: -1})
    drawn = [sampler(Scores(logits := np.float32([[2, 1.1, 1.9]]), rows)) for _ in range(4)]
    assert drawn == [ids[0], ids[0], ids[1], ids[0]]
    np.testing.assert_allclose(logits[0], [2 - 0.5 - 2 * 0.25, 1.1 - 0.5 - 0.25, 0.9], atol=1e-6)
