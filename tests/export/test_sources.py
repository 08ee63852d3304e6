import csv
import gzip
import io
import json

import pyarrow
import pyarrow.parquet
import pytest
import torch

from shamanq_export.data.calibration import read_calibration
from shamanq_export.data.sources import SourceReader
from shamanq_export.data.windows import tokenize
from shamanq_export.progress import Progress
from shamanq_export.recipe.presets import PRESETS
from shamanq_formats import ShamanQError
from tests import tiny

TEXTS = [
    "Café “crème”, naïve; it costs 5 €.",
    'A second, with "quotes"\nand a line break.',
    "Straße",
]
PLAIN = "\n\n".join(TEXTS) + "\n"
JSONL = "".join(
    json.dumps({"id": i, "text": text}, ensure_ascii=False) + "\n" for i, text in enumerate(TEXTS)
)
CHAT = [{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "Hello"}]


@pytest.fixture
def documents(tmp_path):
    def call(name, data, encoding=None):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return SourceReader(encoding, lambda _: None, 1000).read(str(tmp_path / name))

    return call


def as_csv(delimiter=",", header=("id", "text"), above=()):
    text = io.StringIO()
    rows = [
        *above,
        header,
        *([i, t][-len(header) :] for i, t in enumerate(TEXTS)),
        [],
        [""] * len(header),
    ]
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


def _quoted(text):
    return '"' + text.replace('"', '""') + '"'


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_and_line_ending_gives_the_clean_text(documents, encoding, ending):
    assert documents("a.txt", PLAIN.replace("\n", ending).encode(encoding)) == [PLAIN]
    assert documents("a.jsonl", JSONL.replace("\n", ending * 2).encode(encoding)) == TEXTS


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.json", json.dumps(TEXTS, indent=1)),
        ("a.json", json.dumps({"data": [{"Text": text} for text in TEXTS]})),
        ("a.json", json.dumps({"text": TEXTS})),
        ("a.JSON", JSONL),
        ("a.jsonl.gz", gzip.compress(JSONL.encode(), mtime=0)),
        ("a.csv", as_csv()),
        ("a.csv", as_csv(header=["text"])),
        ("a.csv", as_csv(";", ("ID", " Text "), [["sep=;"], ["Our export, May"], []])),
        ("a.csv", as_csv(";", ["text"])),
        ("a.csv", "id, text\n" + "".join(f"1, {_quoted(text)}\n" for text in TEXTS)),
        ("a.tsv", as_csv("\t").encode("utf-16")),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_every_format_gives_the_same_documents(documents, name, data):
    assert documents(name, data) == TEXTS


def test_parquet_and_folders(tmp_path):
    pyarrow.parquet.write_table(pyarrow.table({"text": [*TEXTS[:2], None]}), tmp_path / "a.parquet")
    (tmp_path / "sub").mkdir()
    for name, text in ("sub/b.txt", TEXTS[2]), (".DS_Store", "\0"), ("photo.jpg", "\0"):
        (tmp_path / name).write_text(text)
    warnings = []
    assert SourceReader(None, warnings.append, 1).read(str(tmp_path)) == TEXTS
    assert len(warnings) == 1 and "photo.jpg" in warnings[0]


def test_other_code_pages(documents):
    russian, polish = (
        "Это обычный русский текст, который мы читаем из файла. " * 8,
        "Zażółć gęślą jaźń, była łąka.",
    )
    assert documents("a.txt", russian.encode("cp1251")) == [russian]
    with pytest.raises(ShamanQError, match="--encoding"):
        documents("a.txt", polish.encode("cp1250"))
    assert documents("a.txt", polish.encode("cp1250"), "cp1250") == [polish]


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.jsonl", '{"text": "a"}\n{"text": oops}', "Line 2 .* not valid JSON"),
        ("a.jsonl", '{"text": "a"}\n\n{"q": "a", "r": "b"}', "Line 3 .* only q, r"),
        ("a.jsonl", '{"text": 5}', "holds 5"),
        ("a.csv", "question,answer\na,b", "no column named `text`"),
        ("a.csv", "id,text\n1,a, b", "Line 2 .* more cells"),
        ("a.csv", 'id,text\n1,"open\n2,b', "never closed"),
        ("a.txt", "ééé\né".encode() + b"\xff", "Line 2 .* not valid utf-8"),
        ("a.txt", " \n", "holds no text"),
        ("a.xlsx", b"PK\x03\x04", "Office"),
        ("a.gz", gzip.compress(b"text" * 99, mtime=0)[:-9], "Cannot read"),
        ("a.parquet", b"PAR1", "Parquet"),
    ],
    ids=lambda value: "",
)
def test_an_unclear_file_gets_its_cause_named(documents, name, data, cause):
    with pytest.raises(ShamanQError, match=cause):
        documents(name, data)


def test_conversations_go_through_the_chat_template(documents):
    tokenizer = tiny.tokenizer_of(tiny.TEMPLATE)
    corpus = tokenize(
        "a", documents("a.jsonl", json.dumps({"messages": CHAT})), tokenizer, tiny.VOCABULARY
    )
    assert corpus.ids.tolist() == tokenizer.apply_chat_template(CHAT).input_ids


def test_all_text_is_used_and_counted(documents):
    rows = "".join(json.dumps({"text": text}) + "\n" for text in ("", "a" * 36, "b" * 422 + "c"))
    corpus = tokenize("a", documents("a.jsonl", rows), tiny.tokenizer_of(), tiny.VOCABULARY)
    windows = torch.stack([corpus.window(i, 128) for i in range(corpus.count_windows(128))])
    assert corpus.tokens == 459 and len(windows) == 4 and windows[-1, -1] == corpus.ids[-1]
    with pytest.raises(ShamanQError, match="459 tokens, and one window takes 512"):
        corpus.count_windows(512)


def test_sources_mix_evenly_and_a_small_one_leaves_its_share_to_the_others(tmp_path):
    for name, count in ("a", 16), ("b", 800):
        (tmp_path / name).write_text(name * count)
    recipe, tokenizer = PRESETS["quick"].updated(dict(samples=10, seq_len=8)), tiny.tokenizer_of()
    sources = [str(tmp_path / "a"), str(tmp_path / "b"), "self"]
    calibration = read_calibration(sources, recipe, tokenizer, tiny.VOCABULARY, None, Progress())
    windows = calibration.samples(tiny.model_of("gpt2"), tokenizer, Progress())
    assert calibration.shares() == [2, 4, 4] and windows.shape == (10, 8)
    assert set(tokenizer.batch_decode(windows[:3, :1])) == {"a", "b", tiny.END}
    assert windows.max() <= tiny.TURN_ID and windows.dtype == torch.long
