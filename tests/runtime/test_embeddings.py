"""Embeddings, against sentence-transformers on the dequantized weights."""

import json

import numpy as np
import pytest
from sentence_transformers import SentenceTransformer
from tokenizers import processors

import shamanq_export
from shamanq_export.api.unpack import unpack
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime import load
from shamanq_runtime.pooling import MODES, Pooling
from tests import tiny
from tests.runtime.apis import Chat, Ollama
from tests.runtime.serving import served

TEXTS = ["a", "The small river runs.", tiny.prose(35).strip(), "Zürich"]  # one is several chunks
ERROR = 5e-3
MODULE = "sentence_transformers.models."


def save_embedding_model(folder, *further_modules):
    """As Qwen3-Embedding is published: with no head, and an end token after every text."""
    tiny.model_of("qwen3", tie_word_embeddings=False).model.save_pretrained(folder)
    tokenizer = tiny.tokenizer_of()
    tokenizer.pad_token = tiny.END
    tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
        f"$A {tiny.END}", None, [(tiny.END, tiny.END_ID)]
    )
    tokenizer.save_pretrained(folder)
    paths = {"Transformer": "", "Pooling": "1_Pooling"} | {kind: kind for kind in further_modules}
    modules = [
        dict(idx=index, name=str(index), path=path, type=MODULE + kind)
        for index, (kind, path) in enumerate(paths.items())
    ]
    (folder / "modules.json").write_text(json.dumps(modules))
    (folder / "1_Pooling").mkdir()
    flags = dict(pooling_mode_mean_tokens=False, pooling_mode_lasttoken=True)
    settings = dict(word_embedding_dimension=96, **flags)
    (folder / "1_Pooling" / "config.json").write_text(json.dumps(settings))
    return folder


def reference_of(path):
    unpack(read(path), path.with_suffix(".dense"))
    model = SentenceTransformer(str(path.with_suffix(".dense")), device="cpu")
    model.tokenizer.pad_token = tiny.END
    return model


@pytest.fixture(scope="module")
def embedding_run(tmp_path_factory, text_file):
    folder = tmp_path_factory.mktemp("embedding")
    teacher = save_embedding_model(folder / "teacher", "Normalize")
    shamanq_export.quantize(teacher, folder / "run", calibration=text_file, **tiny.FILTERED)
    shamanq_export.pack(folder / "run", folder / "m.sqpk")
    return folder


@pytest.fixture(scope="module")
def reference(embedding_run):
    return reference_of(embedding_run / "m.sqpk")


def test_a_quantized_model_is_served_to_both_clients(embedding_run, reference):
    wanted = reference.encode(TEXTS)
    teachers = SentenceTransformer(str(embedding_run / "teacher"), device="cpu").encode(TEXTS)
    assert (wanted * teachers).sum(axis=1).min() > 0.8  # so it pools as its teacher does
    with served(load(embedding_run / "m.sqpk", backend="cpu")) as port:
        create = Chat(port).client.embeddings.create
        reply = create(model="m", input=TEXTS)  # the client asks for base64
        short = create(model="m", input=TEXTS[1], dimensions=8, encoding_format="float")
        from_ollama = Ollama(port).client.embed("m", TEXTS).embeddings
    assert tiny.relative_error([row.embedding for row in reply.data], wanted) < ERROR
    assert tiny.relative_error(from_ollama, wanted) < ERROR
    assert reply.usage.prompt_tokens == sum(len(text.encode()) + 1 for text in TEXTS)
    first = wanted[1, :8] / np.linalg.norm(wanted[1, :8])
    assert tiny.relative_error(short.data[0].embedding, first) < 2 * ERROR


def test_a_long_text_is_refused_or_cut_as_sentence_transformers_cuts_it(embedding_run, reference):
    model = load(embedding_run / "m.sqpk")
    long_text = tiny.prose().strip()
    with pytest.raises(ShamanQError, match="256 at most"):
        model.embed(long_text)
    with pytest.raises(ShamanQError, match="dimensions may be 96"):
        model.embed("a", dimensions=97)
    found = model.embed(long_text, truncate=True).vectors
    assert tiny.relative_error(found, reference.encode([long_text])) < ERROR


@pytest.mark.parametrize("family", ["granite", "qwen3_5_text"])
def test_every_mode_on_both_engines(tmp_path, family):
    def edit(_manifest, _tensors, assets):
        assets |= Pooling(modes=[*MODES], normalizes=False, prefix="Q: ").as_asset()

    path = tiny.packed_file(tmp_path / "m.sqpk", family, edit=edit)
    wanted = np.split(reference_of(path).encode(TEXTS), len(MODES), axis=1)
    for backend in "cpu", "reference":
        found = np.split(load(path, backend=backend).embed(TEXTS).vectors, len(MODES), axis=1)
        assert max(map(tiny.relative_error, found, wanted)) < ERROR


def test_the_pooling_is_part_of_a_runs_identity(embedding_run, text_file):
    settings = embedding_run / "teacher" / "1_Pooling" / "config.json"
    before = settings.read_text()
    settings.write_text(json.dumps({"pooling_mode": "mean"}))
    try:
        with pytest.raises(ShamanQError, match=r"pooling\.json"):
            shamanq_export.quantize(
                settings.parents[1], embedding_run / "run", calibration=text_file, **tiny.FILTERED
            )
    finally:
        settings.write_text(before)


def test_a_module_that_we_lack_is_refused_by_name(export, tmp_path):
    teacher = save_embedding_model(tmp_path, "Dense")
    assert "Dense" in export("quantize", teacher, "--dry-run", status=1).stderr
