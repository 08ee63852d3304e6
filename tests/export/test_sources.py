import bz2
import csv
import gzip
import io
import itertools
import json
import lzma
import pickle
import tracemalloc
from types import SimpleNamespace

import pyarrow
import pyarrow.parquet
import pytest
import torch
import zstandard
from tokenizers import ByteLevelBPETokenizer, SentencePieceBPETokenizer
from tokenizers.processors import TemplateProcessing
from transformers import PreTrainedTokenizerFast

from shamanq_export.config.request import Request
from shamanq_export.config.settings import Recipe
from shamanq_export.data import compression, tokens
from shamanq_export.data.calibration import reader_for
from shamanq_export.data.corpus import tokenize
from shamanq_export.data.default_sources import read_default_text
from shamanq_export.data.rows import Conversation
from shamanq_export.data.sources import HubError, SourceReader
from shamanq_export.data.supplies import Supply, corpus_supplies, sequences_of_budget
from shamanq_export.progress import Progress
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
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_marked_encodings_and_any_line_ending_give_the_clean_text(documents, encoding, ending):
    plain, rows = PLAIN.replace("\n", ending), JSONL.replace("\n", ending * 2)
    assert documents("a.txt", f"\ufeff{plain}\x1a".encode(encoding)) == [PLAIN]
    assert documents("a.jsonl", f"\ufeff{rows}".encode(encoding)) == TEXTS


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("a.json", json.dumps(TEXTS, indent=1)),
        ("a.json", json.dumps({"data": [{"Text": text} for text in TEXTS]})),
        ("a.json", json.dumps({"text": TEXTS})),
        ("a.JSON", JSONL),
        ("a.json", "\n".join(json.dumps({"text": text}, indent=1) for text in TEXTS)),
        ("a.jsonl.gz", gzip.compress(JSONL.encode(), mtime=0)),
        ("a.csv", as_csv()),
        ("a.csv", f"```csv\n{as_csv(header=['text'])}```\n"),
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


@pytest.mark.parametrize(
    ("text", "page"),
    [("dışarı çıktı", "cp1254"), ("Это текст", "cp1251"), (PLAIN, "cp1252"), ("a", "utf-16-le")],
)
def test_a_code_page_is_asked_for_and_never_guessed(documents, text, page):
    with pytest.raises(ShamanQError, match="--encoding"):
        documents("a.txt", text.encode(page))
    assert documents("a.txt", text.encode(page), page) == [text]


def test_utf_32_is_never_taken_for_utf_16(documents):
    with pytest.raises(ShamanQError, match="Save it as UTF-8"):
        documents("a.txt", PLAIN.encode("utf-32"))


def test_a_busy_hub_is_waited_for_and_no_row_comes_twice(monkeypatch):
    busy, waits = ConnectionError("503"), []
    busy.response = SimpleNamespace(status_code=503)

    def load_dataset(*_, **__):
        yield {"text": "one"}
        if sum(waits) < 30:
            raise busy
        yield {"text": "two"}

    monkeypatch.setattr("datasets.load_dataset", load_dataset)
    monkeypatch.setattr("time.sleep", waits.append)
    assert SourceReader(None, print, 100).read("some/data") == ["one", "two"]


def test_a_default_data_set_that_fails_leaves_the_others():
    def read(sources):
        if any("c4" in source for source in sources):
            raise HubError("down", "allenai/c4")
        return sources

    left = read_default_text(
        read, recipe=Recipe(), tokenizer=tiny.tokenizer_of(tiny.TEMPLATE), progress=Progress()
    )
    assert [source.partition("/")[0] for source in left] == ["Salesforce", "HuggingFaceH4", "self"]


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.jsonl", '{"text": "a"}\n{"text": oops}', "Line 2 .* not valid JSON"),
        ("a.jsonl", '{"text": "a"}\n\n{"q": "a", "r": "b"}', "Line 3 .* only q, r"),
        (
            "a.jsonl",
            '{"question": "Q?", "choices": ["x"], "answer": 1}',
            "without `choices`",
        ),
        ("a.jsonl", '{"text": 5}', "holds 5"),
        ("a.json", '[\n"a",\n5]', "Row 2 from line 1 .* holds 5"),
        ("a.json", '\n[\n"a",\n"b" "c"]', "Line 4 .* not valid JSON"),
        ("a.csv", "left,right\na,b", "no column named `text`"),
        ("a.csv", "id,text\n1,a, b", "Line 2 .* more cells"),
        ("a.csv", 'id,text\n1,"open\n2,b', "never closed"),
        ("a.txt", "ééé\né".encode() + b"\xff", "Line 2 .* not valid utf-8"),
        ("a.txt", " \n", "holds no text"),
        ("a.csv", "text\nshort\0", "NUL bytes"),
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
    windows = torch.stack([corpus.sequence(i, 128) for i in range(corpus.count_sequences(128))])
    assert corpus.tokens == 459 and len(windows) == 4 and windows[-1, -1] == corpus.ids[-1]
    with pytest.raises(ShamanQError, match="459 tokens, and one sequence takes 512"):
        corpus.count_sequences(512)


def test_sources_mix_evenly_and_a_small_one_leaves_its_share_to_the_others(tmp_path):
    for name, count in ("a", 16), ("b", 800):
        (tmp_path / name).write_text(name * count)
    recipe, tokenizer = Request("quick", dict(samples=10, seq_len=8)).recipe, tiny.tokenizer_of()
    sources = [str(tmp_path / "a"), str(tmp_path / "b"), "self"]
    calibration = tiny.calibration_of(sources, recipe)
    writer = calibration.writer(tiny.model_of("gpt2"), tokenizer)
    windows = calibration.samples(lambda *given: writer.write(*given, Progress()))
    assert calibration.shares() == [2, 4, 4] and windows.shape == (10, 8)
    assert set(tokenizer.batch_decode(windows[:3, :1])) == {"a", "b"}
    assert windows.max() <= tiny.TURN_ID and windows.dtype == torch.long


def test_weights_set_the_shares_of_the_samples_and_of_the_training(tmp_path):
    for name in ("a", "b@2"):
        (tmp_path / name).write_text(name[0] * 8000)
    recipe = Request("quick", dict(samples=12, seq_len=8)).recipe

    def read(*sources):
        return tiny.calibration_of(sources, recipe)

    assert read("self@.5", f"{tmp_path}/a@4", f"{tmp_path}/b@2@1.5").shares() == [8, 3, 1]
    assert not read(f"{tmp_path}/a", f"{tmp_path}/b@2").weights
    assert not read(f"{tmp_path}/a@3", f"{tmp_path}/b@2@3").weights
    for weight in ("0", "-1", "1.2.3"):
        with pytest.raises(ShamanQError, match="must be above 0"):
            read(f"{tmp_path}/a@{weight}")
    for size in (None, 10):  # endless text, and text that must be varied to fill the budget
        supplies = [
            Supply(sequences_from=lambda _, n=n: itertools.repeat(n), size=size, weight=n)
            for n in (1, 3)
        ]
        sequences = sequences_of_budget(supplies, length=420, epochs=1, start=0)
        taken = [sequence.ids for sequence in sequences]
        assert taken.count(3) == (310 if size else 315)


@pytest.mark.parametrize("ending", ["xz", "bz2", "zst"])
def test_compressed_files_are_read_and_cut_ones_refused(documents, ending):
    data = {"xz": lzma, "bz2": bz2, "zst": zstandard}[ending].compress(JSONL.encode())
    assert documents(f"a.jsonl.{ending}", data + data) == TEXTS * 2
    with pytest.raises(ShamanQError, match="Cannot read"):
        documents(f"a.jsonl.{ending}", data[:-9])


def test_a_folder_from_save_to_disk(tmp_path):
    import datasets

    splits = {name: datasets.Dataset.from_dict({"text": [name]}) for name in ("test", "train")}
    datasets.DatasetDict(splits).save_to_disk(tmp_path)
    reader = SourceReader(None, (warnings := []).append, 1)
    assert reader.read(str(tmp_path)) == ["train"] and "only `train`" in warnings[0]
    assert reader.read(str(tmp_path / "test")) == ["test"]


def test_a_stray_quotation_mark_never_merges_rows(documents):
    rows = ['"Hello, he said', "plain", 'the 5" nail']
    assert documents("a.tsv", "\n".join(["text", *rows])) == rows
    with pytest.raises(ShamanQError, match=r"Line 2 .* never closed"):
        documents("a.csv", "\n".join(["id,text", *(f"1,{row}" for row in rows)]))


@pytest.mark.parametrize(
    "row",
    [
        dict(instruction="Hi", input="", output="Hello", tags=["a"]),
        dict(prompt="Hi", completion="Hello"),
        dict(prompt=CHAT[:1], completion=CHAT[1:]),
        dict(prompt="Hi", chosen=CHAT, rejected=[]),
        dict(conversations=[{"from": "human", "value": "Hi"}, {"from": "gpt", "value": "Hello"}]),
    ],
)
def test_the_usual_layouts_are_conversations(documents, row):
    assert documents("a.jsonl", json.dumps(row)) == [Conversation(CHAT)]
    (with_input,) = documents("a.csv", "instruction,input,output\nSum,1 2,3\n  \n")
    assert [message["content"] for message in with_input.messages] == ["Sum\n\n1 2", "3"]


def test_tool_calls_and_reasoning_go_through_the_template_or_are_counted(documents):
    call = {"type": "function", "function": {"name": "weather", "arguments": {"city": "Oslo"}}}
    tools = [{"type": "function", "function": {"name": "weather", "description": "Today's"}}]
    messages = [
        CHAT[0],
        {"role": "assistant", "content": None, "reasoning_content": "Ask.", "tool_calls": [call]},
        {"role": "tool", "content": "Rain"},
    ]
    template = (
        "{{ tools | tojson }}{% for m in messages %}{{ m.reasoning_content }}{{ m.content }}"
        "{{ m.tool_calls | default([]) | tojson }}{% endfor %}"
    )
    found = documents("a.jsonl", json.dumps({"messages": messages, "tools": tools}))
    tokenizer, warnings = tiny.tokenizer_of(template), []
    corpus = tokenize("a", found, tokenizer, tiny.VOCABULARY, warnings.append)
    assert corpus.ids.tolist() == tokenizer.apply_chat_template(messages, tools=tools).input_ids
    tokenize("a", found, tiny.tokenizer_of(tiny.TEMPLATE), tiny.VOCABULARY, warnings.append)
    (warning,) = warnings
    assert "4 characters of reasoning_content, 11 characters of tool_calls" in warning


def test_every_window_starts_as_a_prompt_does_and_no_text_is_lost():
    tokenizer, text = tiny.tokenizer_of(), tiny.prose(90)
    start = TemplateProcessing(f"{tiny.END} $A", special_tokens=[(tiny.END, tiny.END_ID)])
    tokenizer.backend_tokenizer.post_processor = start
    corpus = tokenize("a", [text], tokenizer, tiny.VOCABULARY)
    windows = corpus.consecutive_sequences(16)
    last = corpus.sequence(corpus.count_sequences(16) - 1, 16)
    assert {*windows[:, 0].tolist(), int(last[0])} == {tiny.END_ID} and len(last) == 16
    assert text.startswith(whole := tokenizer.decode(windows[:, 1:].flatten()))
    assert tokenizer.decode(last).endswith(text[len(whole) :])


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(compression, "_CHUNK", 37)
    for name, size in ("_AT_ONCE", 300), ("_MARGIN", 40), ("_MOST_IN_MEMORY", 100):
        monkeypatch.setattr(tokens, name, size)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_where_the_pieces_are_cut_makes_no_difference(documents, small_pieces, encoding):
    forms = {"a.txt": PLAIN, "a.jsonl": JSONL, "a.json": json.dumps(TEXTS), "a.csv": as_csv()}
    for (name, text), shift in itertools.product(forms.items(), range(20)):
        data = ("\n" * shift + text.replace("\r", "")).replace("\n", "\r\n").encode(encoding)
        assert documents(name, data) == (["\n" * shift + PLAIN] if name == "a.txt" else TEXTS)


@pytest.mark.parametrize("kind", [ByteLevelBPETokenizer, SentencePieceBPETokenizer])
def test_a_long_text_gets_the_ids_that_it_would_get_whole(small_pieces, tmp_path, kind):
    text = "".join(tiny.prose(30, n) + PLAIN + "😀 " * n + "a" * 2 * n for n in range(12))
    (backend := kind()).train_from_iterator([text], vocab_size=400, show_progress=False)
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=backend._tokenizer)
    (path := tmp_path / "a.txt").write_text(text)
    corpus = tokenize("a", SourceReader(None, print, 1).documents(str(path)), tokenizer, 400)
    assert isinstance(corpus.ids, tokens.TokenFile) and corpus.ids[:].tolist() == tokenizer.encode(
        text
    )


def test_memory_stays_flat_however_long_the_text(tmp_path, monkeypatch):
    monkeypatch.setattr(compression, "_CHUNK", 1 << 12)
    monkeypatch.setattr(tokens, "_AT_ONCE", 1 << 12)
    monkeypatch.setattr(tokens, "_MOST_IN_MEMORY", 1 << 10)
    tokenizer, peaks = tiny.tokenizer_of(), []
    for words in (5000, 50000):
        (path := tmp_path / "a.txt").write_text(tiny.prose(words))
        tracemalloc.start()
        tokenize("a", SourceReader(None, print, 1).documents(str(path)), tokenizer, tiny.VOCABULARY)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(("name", "megabytes"), [("a.txt.gz", 4000), ("a.jsonl.gz", 600)])
def test_an_archive_of_one_endless_line_is_refused_with_its_limit(documents, name, megabytes):
    data = gzip.compress(b'"') + gzip.compress(b"a" * 10**6) * megabytes
    with pytest.raises(ShamanQError, match=rf"{name} .*more than .* the limit"):
        documents(name, data)


def _read_in_part(source):
    recipe = Recipe().with_values(samples=4, seq_len=32, source_tokens=100_000)
    return tiny.calibration_of([str(source)], recipe)


@pytest.mark.parametrize("name", ["a.txt.gz", "a.jsonl.gz", "a.tsv.gz"])
def test_a_long_source_is_read_only_as_far_as_the_run_needs(tmp_path, name):
    """Its end is damaged, which only a reader that gets there can find."""
    rows = gzip.compress(b'"a row of some words, like all of the others"\n' * 100_000, 1)
    header = gzip.compress(b"text\n") * ("tsv" in name)
    (tmp_path / name).write_bytes(header + rows * 20 + rows[:100])
    assert len(_read_in_part(tmp_path / name).corpora[0].ids) == 100_000


def test_every_file_of_a_long_folder_has_its_part_and_training_reads_on(tmp_path):
    for letter in "abc":
        (tmp_path / f"{letter}.txt").write_text("".join(f"{letter}{n} " for n in range(15_000)))
    calibration, tokenizer = _read_in_part(tmp_path), tiny.tokenizer_of()
    text = tokenizer.decode(calibration.corpora[0].ids)
    assert all(text.count(letter) > 5000 for letter in "abc") and "14000" not in text
    reader = reader_for(calibration.recipe, None, Progress())
    (supply,) = corpus_supplies(calibration, reader, tokenizer, 300)
    seen = {tuple(ids.tolist()) for ids in itertools.islice(supply.sequences_from(0), 8700)}
    held_out = calibration.held_out(torch.zeros(1, 32), None, Progress())
    assert len(seen) == 8700 and not seen & set(map(tuple, held_out.tolist()))


def test_all_processes_leave_out_what_one_of_them_cannot_get(monkeypatch):
    revisions, failures = {}, iter([HubError("busy", "allenai/c4"), None])

    def load_dataset(name, *_, revision, **__):
        revisions[name] = revision
        return [{"text": tiny.prose()}]

    def read(sources):
        return tiny.calibration_of(sources, recipe)

    monkeypatch.setattr("datasets.load_dataset", load_dataset)
    recipe = Recipe().with_values(samples=4, seq_len=32)
    group = SimpleNamespace(gather=lambda own: [own, pickle.loads(pickle.dumps(next(failures)))])
    found = read_default_text(
        read, recipe=recipe, tokenizer=tiny.tokenizer_of(), progress=Progress(), group=group
    )
    assert [source.partition(":")[0] for source in found.sources] == ["Salesforce/wikitext", "self"]
    assert [len(revision) for revision in revisions.values()] == [40, 40]
