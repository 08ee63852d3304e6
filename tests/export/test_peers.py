"""`verify --against`, on GGUF files that the gguf package writes."""

import json

import pytest
import torch

from shamanq_export import verify
from shamanq_formats import ShamanQError
from tests import tiny

gguf = pytest.importorskip("gguf")

from tools.llama_quantizer import write_gguf  # noqa: E402


@pytest.fixture(scope="module", params=["llama", "gpt2"])
def case(request, tmp_path_factory, text_file):
    folder, family = tmp_path_factory.mktemp("peers"), request.param
    teacher = tiny.save_teacher(folder / "teacher", tiny.model_of(family))
    file = tiny.packed_file(folder / "m.sqpk", family, stages=0)
    return family, file, dict(teacher=teacher, text=text_file, seq_len=32, windows=2)


def written(path, model, tokenizer=None):
    tokenizer = tokenizer or tiny.tokenizer_of()
    write_gguf(model, tokenizer, path)
    return path


def test_a_peer_gets_the_scores_that_stock_transformers_gives_its_weights(export, case, tmp_path):
    family, file, given = case
    teacher, rounded = tiny.model_of(family), tiny.model_of(family)
    for weight in rounded.parameters():
        if weight.ndim == 2:
            weight.copy_((weight * 16).round() / 16)
    paths = [written(tmp_path / f"{n}.gguf", model) for n, model in enumerate((teacher, rounded))]
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in given.items()]
    flags += [*(f"--against={path}" for path in paths), f"--report={tmp_path}/r.html", "--json"]
    same, coarse = json.loads(export("verify", file, *flags).stdout)["against"]
    ids = torch.tensor(tiny.tokenizer_of()(given["text"].read_text()).input_ids[:64]).view(2, 32)
    wanted, found = (m(ids, labels=ids) for m in (teacher, rounded))
    p, q = (out.logits[:, :-1].log_softmax(2) for out in (wanted, found))
    assert same["kl"] < 1e-4 and same["file_bytes"] == paths[0].stat().st_size
    assert coarse["kl"] == pytest.approx(float((p.exp() * (p - q)).sum(2).mean()), rel=1e-3)
    assert coarse["perplexity"] == pytest.approx(float(found.loss.exp()), rel=1e-3)
    assert all(
        words in (tmp_path / "r.html").read_text() for words in ("KL against size", "1.gguf")
    )


def test_a_file_of_another_model_or_vocabulary_is_refused(case, tmp_path):
    family, file, given = case
    trained = tiny.model_of(family)
    for parameter in trained.parameters():
        parameter += 0.05 * torch.randn_like(parameter)
    other_tokens = tiny.tokenizer_of()
    other_tokens.convert_ids_to_tokens = lambda ids: [f"token{i}" for i in ids]
    depth = "n_layer" if family == "gpt2" else "num_hidden_layers"
    (tmp_path / "text.gguf").write_text("no model")
    whole = written(tmp_path / "whole.gguf", tiny.model_of(family)).read_bytes()
    (tmp_path / "cut.gguf").write_bytes(whole[: len(whole) // 2])
    for path, words in [
        (written(tmp_path / "a.gguf", trained), "another model, whose"),
        (written(tmp_path / "b.gguf", tiny.model_of(family, **{depth: 3})), "with 3 blocks"),
        (written(tmp_path / "c.gguf", tiny.model_of(family), other_tokens), "another vocabulary"),
        (tmp_path / "text.gguf", "Cannot read"),
        (tmp_path / "cut.gguf", "Cannot read"),
    ]:
        with pytest.raises(ShamanQError, match=words):
            verify(file, against=path, **given)
