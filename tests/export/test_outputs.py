"""What the commands write: never over a user's file, and never more than is true."""

import json
import os
import shutil
import subprocess

import pytest
import torch

from shamanq_export import pack, quantize, verify
from shamanq_export.api import unpack
from shamanq_export.data.question_files import read_questions
from shamanq_export.data.questions import Question
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime import load
from tests import tiny


def test_pack_and_verify_replace_only_what_they_made(
    run_folder, quantized, teacher, text_file, tmp_path
):
    other_run = shutil.copytree(run_folder, tmp_path / "other")
    weights = shutil.copytree(teacher, tmp_path / "teacher") / "model.safetensors"
    (tmp_path / "link").symlink_to(weights)
    os.mkfifo(tmp_path / "pipe")
    files = [weights, shutil.copy(text_file, tmp_path / "t.txt"), other_run / "model-16.sqpk"]
    before = [path.read_bytes() for path in files]
    scoring = dict(teacher=teacher, windows=1, seq_len=8)
    for path in (*files, tmp_path / "link", tmp_path / "pipe"):
        with pytest.raises(ShamanQError, match="another -o"):
            pack(run_folder, path)
        with pytest.raises(ShamanQError, match="another --report"):
            verify(quantized, report=path, **scoring)
    assert before == [path.read_bytes() for path in files]
    for _ in range(2):
        pack(run_folder, tmp_path / "m.sqpk")
        verify(quantized, report=tmp_path / "r.html", **scoring)


def test_a_rerun_clears_what_a_killed_one_left_but_not_a_living_ones(run_folder, tmp_path):
    with subprocess.Popen(["true"]) as ended:
        pass
    dead, alive = (tmp_path / f".m.sqpk.{pid}.partial" for pid in (ended.pid, os.getppid()))
    dead.touch(), alive.touch()
    pack(run_folder, tmp_path / "m.sqpk")
    assert not dead.exists() and alive.exists()


def test_unpack_writes_shards_into_a_folder_that_it_leaves_in_place(
    quantized, tmp_path, monkeypatch
):
    monkeypatch.setattr(unpack, "_SHARD_BYTES", 200_000)
    (folder := tmp_path / "mounted").mkdir()
    node = folder.stat().st_ino
    unpack.unpack(read(quantized), folder)
    assert folder.stat().st_ino == node and len([*folder.glob("*.safetensors")]) > 3
    monkeypatch.undo()
    ids = torch.tensor([[1, 2, 3]])
    sharded = tiny.AutoModelForCausalLM.from_pretrained(folder)
    assert torch.equal(
        sharded(ids).logits,
        tiny.stock_model(shutil.copy(quantized, tmp_path / "m.sqpk"))(ids).logits,
    )


def test_markup_in_a_name_or_licence_stays_text_in_the_card(teacher, text_file, tmp_path):
    source = shutil.copytree(teacher, tmp_path / "<img src=x>[a](b)")
    (source / "README.md").write_text("---\nlicense: '`<script>`'\n---\n")
    quantize(source, tmp_path / "run", calibration=text_file, **tiny.FAST)
    pack(tmp_path / "run", tmp_path / "m.sqpk", model_card=tmp_path / "card.md")
    body = (tmp_path / "card.md").read_text().split("---\n", 2)[2]
    assert "<" not in body and "[a](" not in body and "&lt;img" in body


def test_a_template_that_only_the_processor_has_is_packed(teacher, text_file, tmp_path):
    source = shutil.copytree(teacher, tmp_path / "teacher")
    (source / "chat_template.json").write_text(json.dumps({"chat_template": tiny.TEMPLATE}))
    quantize(source, tmp_path / "run", calibration=text_file, **tiny.FAST)
    pack(tmp_path / "run", tmp_path / "m.sqpk")
    assert load(tmp_path / "m.sqpk").chat("Hi", max_tokens=1).prompt_tokens == 21


@pytest.mark.parametrize(
    "settings", [{"bad_words_ids": [[1, 2]]}, {"num_beams": 4}, {"forced_bos_token_id": 0}]
)
def test_a_generation_config_that_cannot_be_honoured_is_refused_by_name(
    teacher, tmp_path, settings
):
    source = shutil.copytree(teacher, tmp_path / "teacher")
    (source / "generation_config.json").write_text(json.dumps(settings | {"typical_p": 1.0}))
    with pytest.raises(ShamanQError, match=f"sets {next(iter(settings))}, which"):
        quantize(source, dry_run=True)


@pytest.mark.parametrize(
    ("answer", "right", "wrong"),
    [
        ("北京", "首都是北京。", "东京"),
        ("-5", "It is −5.", "It is 5."),
        ("5", "So 2+3=5, see 4-5.", "-5, 15, 5.5 or 0.5"),
        ("C++", "Use c++!", "Use C."),
        ("C", "Use C.", "Use C++ or C#."),
        ("New York", "in new-york's port", "New Yorker"),
        ("Tokyo", "答案是Tokyo吧", "Tokyoite"),
    ],
)
def test_an_answer_is_matched_as_a_whole(answer, right, wrong):
    question = Question("?", (answer,))
    assert question.is_answered_by(right) and not question.is_answered_by(wrong)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("q.csv", 'prompt,answer\n"Who, then?",Ada\nWhy?,\n'),
        ("q.CSV", "My questions\r\n\r\nQuestion;Answer\r\nWho, then?;Ada\r\n;\r\nWhy?\r\n"),
        ("q.csv", '```csv\nprompt,answer\n"Who, then?",Ada\nWhy?,\n```\n'),
        ("q.tsv", "id\tprompt\tanswers\n1\tWho, then?\tAda\n2\tWhy?\t\n"),
    ],
)
def test_prompts_may_be_a_table(tmp_path, name, text):
    (tmp_path / name).write_bytes(text.encode())
    assert read_questions(tmp_path / name, None) == [
        Question("Who, then?", ("Ada",)),
        Question("Why?"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("prompt,answer\nWho, then?,Ada\n", "Line 2 .* more cells than the header"),
        ('prompt,answer\n"Who?,Ada\nWhy?,So\n', "Line 2 .* never closed"),
        ("text\nWho?\n", "no column named `prompt` or `question`"),
    ],
)
def test_a_table_of_prompts_that_could_be_misread_is_refused(tmp_path, text, cause):
    (tmp_path / "q.csv").write_text(text)
    with pytest.raises(ShamanQError, match=cause):
        read_questions(tmp_path / "q.csv", None)
