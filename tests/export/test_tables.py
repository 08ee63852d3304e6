"""Users' tables, as pandas and spreadsheets save them."""

import json
import sys

import pandas
import pytest

import shamanq_export
from shamanq_export.data import rendering
from shamanq_export.data.corpus import tokenize
from shamanq_export.data.question_files import read_questions
from shamanq_export.data.questions import Question
from shamanq_export.data.rows import Conversation
from shamanq_export.data.sources import SourceReader
from shamanq_formats import ShamanQError
from tests import tiny

PROMPTS = ["What is it's name?", 'Say "hi",\nplease.', "Größe?"]
REPLIES = ["Tom.", "hi", "42"]
CHATS = [
    [{"role": "user", "content": prompt}, {"role": "assistant", "content": reply}]
    for prompt, reply in zip(PROMPTS, REPLIES, strict=True)
]
TABLES = {
    "texts": (dict(text=PROMPTS), PROMPTS),
    "exchanges": (dict(prompt=PROMPTS, completion=REPLIES), CHATS),
    "empty inputs": (dict(instruction=PROMPTS, input=[float("nan")] * 3, output=REPLIES), CHATS),
    "messages": (dict(id=[7, 8, 9], messages=CHATS), CHATS),
    "turns": (dict(prompt=[c[:1] for c in CHATS], completion=[c[1:] for c in CHATS]), CHATS),
}


def through_parquet(frame, path):
    """pandas then holds each list as an array, which it prints without commas."""
    frame.to_parquet(path)
    pandas.read_parquet(path).to_csv(path)


def saved_twice(frame, path):
    frame.to_csv(path)
    pandas.read_csv(path, dtype=str).to_csv(path)


def json_as(orient, **options):
    return "a.json", lambda frame, path: frame.to_json(path, orient=orient, **options)


SAVERS = {
    "csv": ("a.csv", lambda frame, path: frame.to_csv(path)),
    "csv twice": ("a.csv", saved_twice),
    "csv of arrays": ("a.csv", through_parquet),
    "excel": ("a.csv", lambda frame, path: frame.to_csv(path, sep=";", encoding="utf-8-sig")),
    "#N/A": ("a.tsv", lambda frame, path: frame.to_csv(path, sep="\t", na_rep="#N/A")),
    "parquet": ("a.parquet", lambda frame, path: frame.set_axis([5, 3, 9]).to_parquet(path)),
    "lists": ("a.json", lambda frame, path: path.write_text(json.dumps(frame.to_dict("list")))),
    "lines": json_as("records", lines=True),
    **{orient: json_as(orient) for orient in ("columns", "index", "records", "split", "table")},
}


def read(path):
    documents = SourceReader(None, print, 1).read(str(path))
    return [item.messages if isinstance(item, Conversation) else item for item in documents]


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("table", TABLES)
def test_a_table_from_pandas_gives_the_clean_documents(tmp_path, table, saver):
    columns, wanted = TABLES[table]
    name, save = SAVERS[saver]
    save(pandas.DataFrame(columns), tmp_path / name)
    assert read(tmp_path / name) == wanted


def test_a_table_with_row_numbers_gives_the_clean_tokens(teacher, tmp_path):
    frame = pandas.DataFrame(dict(prompt=PROMPTS * 9, completion=REPLIES * 9))
    frame.to_csv(tmp_path / "clean.csv", index=False)
    frame.to_csv(tmp_path / "numbered.csv")
    frame.to_json(tmp_path / "columns.json")
    plans = [
        shamanq_export.quantize(teacher, dry_run=True, calibration=path, **tiny.FAST)
        for path in tmp_path.iterdir()
    ]
    assert len({(plan.calibration_tokens, plan.calibration_sha256) for plan in plans}) == 1


@pytest.mark.parametrize("nothing", ["", "#N/A", "nan", "NULL"])
def test_an_empty_cell_is_no_text_and_no_other_column_takes_its_place(tmp_path, nothing):
    (tmp_path / "a.csv").write_text(f",prompt,input,completion\n0,Hi,{nothing},Hello\n1,,,\n")
    (messages,) = read(tmp_path / "a.csv")
    assert [message["content"] for message in messages] == ["Hi", "Hello"]


def test_both_an_input_and_a_context_are_read(tmp_path):
    (tmp_path / "a.csv").write_text("instruction,context,input,output\nSum,3,1 2,6\n")
    (messages,) = read(tmp_path / "a.csv")
    assert messages[0]["content"] == "Sum\n\n1 2\n\n3"


IMAGE = {"type": "image_url", "image_url": {"url": "a.png"}}
LONG = tiny.prose(60)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (dict(question="Is it?", answer=True), "True in `answer`, which is no text"),
        (dict(question="Which?", answer=2), "2 in `answer`"),
        (dict(question="Who?", answer={"text": ["Tom"]}), "in `answer`"),
        (dict(question={"stem": "Who?"}, answer="Tom"), "in `question`"),
        (dict(question="Who?", context=["Tom ran."], answer="Tom"), "in `context`"),
        (dict(text={"language": "en", "value": "Hi"}), "only language, value"),
        (dict(messages=[{"role": "user", "content": [IMAGE]}]), "`image_url`"),
        (dict(title="Tom", body=LONG, tags=["a", "b"]), "only title, body, tags"),
        (dict(context=LONG, pairs=[dict(question="Who?", answer="Tom")]), "only context, pairs"),
        (dict(prompt="Hi", Prompt="Ho", completion="Hello"), "2 columns named `prompt`"),
        (dict(question="Who?", passage="Tom ran.", answer="Tom"), "`passage`"),
        (dict(question="Who?", option1="Tom", option2="Tim", answer="1"), "`option1`"),
        (dict(question="Who?", opa="Tom", opb="Tim", answer="A"), "`opa`"),
        (dict(question="Who?", names=["Tom", "Tim"], answer="B"), "`names`"),
        (dict(instruction="Answer.", question="Who?", output="Tom"), "`question`"),
        (dict(instruction="And he?", history=[["Who?", "Tom"]], output="Tim"), "`history`"),
        (dict(prompt="Shorten it.", abstract=LONG, completion="It runs."), "`abstract`"),
        (dict(prompt=CHATS[0][:1], context="Tom ran.", completion="Tom"), "`context`"),
        (dict(messages=CHATS[0], image="a.png"), "`image`"),
        (dict(messages=CHATS[0], documents=[{"text": "Tom ran."}]), "`documents`"),
    ],
)
def test_a_row_that_would_lose_its_meaning_is_refused(tmp_path, row, cause):
    (tmp_path / "a.jsonl").write_text(json.dumps(row))
    with pytest.raises(ShamanQError, match=cause):
        read(tmp_path / "a.jsonl")


def test_columns_that_only_describe_a_row_are_passed_over(tmp_path):
    about = dict(id="a-1", document_id="d-7", tags=["a"], score=0.5, explanation=LONG, choices=[])
    rows = [
        dict(prompt=PROMPTS[0], completion=REPLIES[0], rejected=LONG, passage="name", **about),
        dict(prompt=PROMPTS[1].upper(), messages=CHATS[1], summary=LONG, **about),
    ]
    (tmp_path / "a.json").write_text(json.dumps(rows))
    assert read(tmp_path / "a.json") == CHATS[:2]


def test_two_columns_of_one_name_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("text,text\none,two\n")
    with pytest.raises(ShamanQError, match="2 columns named `text`"):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("saver", [saver for saver in SAVERS if saver != "parquet"])
def test_questions_from_pandas_keep_each_of_their_answers(tmp_path, saver):
    name, save = SAVERS[saver]
    answers = [["Tokyo", "Tokio"], ["it's", 'a "b"'], None]
    save(pandas.DataFrame(dict(prompt=PROMPTS, answers=answers)), tmp_path / name)
    questions = read_questions(tmp_path / name, None)
    assert questions == [
        Question(prompt, tuple(right or ())) for prompt, right in zip(PROMPTS, answers, strict=True)
    ]
    assert questions[0].is_answered_by("It is Tokyo.")


@pytest.mark.parametrize("saver", ["csv", "records"])
def test_a_whole_number_that_pandas_made_a_float_is_still_the_answer(tmp_path, saver):
    name, save = SAVERS[saver]
    save(pandas.DataFrame(dict(prompt=PROMPTS[:2], answer=[42, None])), tmp_path / name)
    first, second = read_questions(tmp_path / name, None)
    verdicts = [first.is_answered_by(f"It is {number}.") for number in ("42", "42.0", "42.05", "4")]
    assert verdicts == [True, True, False, False]
    assert second.answers == ()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.csv", 'prompt,answers\nWhere?,"[Tokyo, Tokio]"', "one answer or several"),
        ("a.csv", 'prompt,answer\nWhich range?,"[0, 1]"', "one answer or several"),
        ("a.csv", "question,A,B,answer\nWho?,Tom,Tim,B", "`a`"),
        ("a.csv", "question,context,answer\nWho?,Tom ran.,Tom", "`context`"),
        ("a.json", '{"prompt": "Is it?", "answer": true}', "as text"),
    ],
)
def test_questions_that_would_be_judged_wrongly_are_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(ShamanQError, match=cause):
        read_questions(tmp_path / name, None)


@pytest.mark.parametrize("field", ["content", "reasoning_content"])
def test_the_work_on_a_conversation_is_in_proportion_to_its_length(monkeypatch, field):
    """The template shows `content` and drops the reasoning. Work is counted, and not timed."""
    searched = []

    class WatchedText(str):
        def find(self, part, start=0, stop=sys.maxsize):
            found = super().find(part, start, stop)
            searched.append((found if found >= 0 else min(stop, len(self))) - start)
            return found

        def __contains__(self, part):
            return self.find(part) >= 0

    apply_template = rendering._apply_template
    monkeypatch.setattr(rendering, "_apply_template", lambda *a: WatchedText(apply_template(*a)))

    def work_for(count):
        lines = [f"line {number}." for number in range(count)]
        reply = {"role": "assistant", "content": "Done.", field: "\n".join(lines)}
        chat = Conversation([{"role": "user", "content": "filler " * count}, reply])
        warnings = []
        searched.clear()
        tokenize("a", [chat], tiny.tokenizer_of(tiny.TEMPLATE), tiny.VOCABULARY, warnings.append)
        assert (f"{len(''.join(lines)):,} characters" in "".join(warnings)) == (field != "content")
        return sum(searched)

    assert work_for(8000) < 5 * work_for(2000)
