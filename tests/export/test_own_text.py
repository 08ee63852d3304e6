"""Text that the teacher and the student write, and the questions of `verify --chat`."""

import json
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

from shamanq_export import quantize, verify
from shamanq_export.data.prompts import PromptGenerator, SyntheticText, loops
from shamanq_export.data.questions import QUESTIONS, Question
from shamanq_export.data.synthetic import TextWriter
from shamanq_export.evaluate import chat
from shamanq_export.progress import Progress
from shamanq_export.run.folder import RunFolder
from shamanq_formats import ShamanQError
from tests import tiny
from tests.export.steering import serve_data_sets, stop_at_checkpoints

TOKENIZER = tiny.tokenizer_of(tiny.TEMPLATE)
NO_TEXT = torch.empty(0, 8, dtype=torch.long)


class Babbler:
    """Letters at random, and now and then the end of a turn."""

    config = generation_config = tiny.config_of("llama")

    def get_input_embeddings(self):
        return SimpleNamespace(weight=torch.zeros(tiny.VOCABULARY, 1))

    def __call__(self, input_ids, **_):
        logits = torch.full((len(input_ids), 1, tiny.VOCABULARY), -torch.inf)
        logits[..., [*TOKENIZER.encode("abcdefgh"), tiny.END_ID]] = 0
        return SimpleNamespace(logits=logits, cache=None)


def sampled(real=NO_TEXT, tokenizer=TOKENIZER):
    writer = TextWriter(Babbler(), tokenizer, 200, 200, PromptGenerator(Babbler(), tokenizer, real))
    return tokenizer.batch_decode(writer.write(40, torch.Generator().manual_seed(0), Progress()))


def test_a_chat_model_writes_both_sides_in_its_template_with_and_without_thinking():
    chats = [text for text in sampled() if tiny.TURN in text]
    assert 25 < len(chats) < 40 and len({text[:30] for text in chats}) > 15
    assert {"<think></think>" in text for text in chats} == {True, False}
    for text in chats:
        turns = [turn.split("\n", 1) for turn in text.split(tiny.TURN)[1:-1]]
        messages = [{"role": r, "content": said.removesuffix(tiny.END)} for r, said in turns]
        assert [role for role, _ in turns[:3]] == ["user", "assistant", "user"]
        assert text.startswith(TOKENIZER.apply_chat_template(messages, tokenize=False))


def test_samples_start_from_real_text():
    real = torch.tensor([TOKENIZER.encode("0123456789" * 9)])
    assert all(text[:16].isdigit() for text in sampled(real, tiny.tokenizer_of()))
    assert any("\n\n" in text and "0123456789" in text for text in sampled(real))


def test_samples_that_loop_or_hold_a_test_question_are_dropped():
    def written(text):
        sample = SyntheticText([tiny.END_ID])
        for token in TOKENIZER.encode(text):
            sample.offer(token)
        return sample

    sound = "Rivers run down to the sea, and clouds bring their water back."
    samples = [*map(written, ["and so on " * 9, f"So, {QUESTIONS[0].prompt.upper()}", sound])]
    writer = TextWriter(Babbler(), TOKENIZER, 8, 8, PromptGenerator(Babbler(), TOKENIZER, NO_TEXT))
    found = [sample.ids for sample in samples], [sample.loops() for sample in samples]
    assert writer._rows_to_keep(*found, 2) == [2, 2]
    assert replace(writer, drops_loops=False)._rows_to_keep(*found, 2) == [0, 2]
    assert loops([*range(50), *[1, 2, 3] * 15]) and not loops([*range(50), *range(10)])


DEFAULT = tiny.FAST | dict(default_text="mix", samples=4, varied_windows=16)


def test_default_needs_no_data_set_and_goes_on_as_it_began(teacher, tmp_path, monkeypatch, caplog):
    serve_data_sets(monkeypatch, offline=True)
    whole = quantize(teacher, tmp_path / "whole", **DEFAULT)
    assert "the teacher writes all of the text" in caplog.text
    assert whole.trained_tokens == whole.recipe["tokens"] == 20 * 32
    stops = stop_at_checkpoints(monkeypatch, 1, every=19)  # among the student's own samples
    with pytest.raises(KeyboardInterrupt):
        quantize(teacher, tmp_path / "cut", **DEFAULT)
    assert len(RunFolder(tmp_path / "cut").load("training/own-samples")["ids"]) == 2
    asked = serve_data_sets(monkeypatch)
    quantize(teacher, tmp_path / "cut", **DEFAULT)
    assert stops and not asked
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "cut")


def test_default_mixes_the_hubs_text_with_the_teachers(teacher, tmp_path, monkeypatch):
    asked = serve_data_sets(monkeypatch)
    assert quantize(teacher, tmp_path, **DEFAULT).calibration_tokens
    assert len(set(asked)) == 2 and RunFolder(tmp_path).load_record().sources[2:] == ["self"]


def test_an_answer_must_stand_as_whole_words():
    question = Question("?", ("Au", "New York"))
    assert question.is_answered_by("It is AU.") and question.is_answered_by("new\nYork!")
    assert not question.is_answered_by("Australia")


def test_verify_chat_equals_stock_transformers(export, tmp_path, monkeypatch):
    monkeypatch.setattr(chat, "REPLY_TOKENS", 12)
    teacher = tiny.save_teacher(
        tmp_path / "teacher", model := tiny.model_of("llama"), tiny.TEMPLATE
    )
    student = tiny.packed_file(tmp_path / "m.sqpk", "llama", template=tiny.TEMPLATE)
    prompts, kl, texts = ["<b>Hi</b>", "A longer question, this one?"], [], []
    for prompt in prompts:
        ids = torch.tensor([chat.prompt_ids(TOKENIZER, prompt)])
        both = model, tiny.stock_model(student)
        bad = list(range(len(TOKENIZER), tiny.VOCABULARY))
        full = [
            m.generate(ids, max_new_tokens=12, do_sample=False, suppress_tokens=bad) for m in both
        ]
        texts.append([TOKENIZER.decode(f[0, ids.shape[1] :], True) for f in full])
        wanted, found = (m(full[0]).logits[0, ids.shape[1] - 1 : -1].log_softmax(1) for m in both)
        kl += (wanted.exp() * (wanted - found)).sum(1).tolist()
    rows = [{"prompt": p, "answers": [said]} for p, (said, _) in zip(prompts, texts, strict=True)]
    (file := tmp_path / "q.jsonl").write_text("\n".join(map(json.dumps, rows)))
    given = "--teacher", teacher, "--windows=1", "--prompts", file, "--backend=reference"
    printed = export("verify", student, *given, "--report", tmp_path / "r.html", "--json").stdout
    found = json.loads(printed)["chat"]
    assert [[reply["teacher"], reply["student"]] for reply in found["replies"]] == texts
    assert found["kl"] == pytest.approx(sum(kl) / len(kl), rel=1e-3)
    assert (found["teacher_answers"], found["answers_kept"]) == (2, 0)
    page = (tmp_path / "r.html").read_text()
    assert "few of its teacher&#39;s right answers, 0 of 2" in page and "&lt;b&gt;Hi" in page
    assert "teacher" in export("verify", student, *given).stdout.splitlines()[1]
    for row in '{"text": "Hi"}', '{"prompt": " ", "answer": 1}', '{"answers": ["a"]}':
        file.write_text(row + '\n{"prompt": "Hi"}')
        with pytest.raises(ShamanQError, match=r"Line 1 of .* Give each row a `prompt`"):
            verify(student, teacher=teacher, prompts=file)
