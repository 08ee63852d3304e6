"""Every figure that we state is of the file that holds it."""

import pytest
import torch

from shamanq_export import pack, quantize, verify
from shamanq_export.run.folder import HELD_OUT, RunFolder
from shamanq_formats.reader import read
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.selection import open_engine
from tests import tiny


def test_each_packing_of_a_run_states_its_own_kl(run_folder, teacher, tmp_path):
    ids, stated = RunFolder(run_folder).load(HELD_OUT)["ids"], {}
    for bits in (2, 16):
        pack(run_folder, path := tmp_path / f"{bits}.sqpk", table_bits=bits)
        stated[bits] = read(path).manifest.training.held_out_kl
        logits = (model(ids).logits for model in (tiny.model_of("gpt2"), tiny.stock_model(path)))
        assert stated[bits] == pytest.approx(tiny.kl_between(*logits), rel=0.02)
    assert stated[2] > 1.1 * stated[16]


def test_a_card_states_the_bits_that_the_tables_take(run_folder, tmp_path):
    pack(run_folder, tmp_path / "m.sqpk", table_bits=3.4, model_card=tmp_path / "card.md")
    file = read(tmp_path / "m.sqpk")
    prefixes = tuple(f"{name}." for name in file.manifest.tables)
    stored = sum(own.nbytes for name, own in file.tensors.items() if name.startswith(prefixes))
    values = sum(table.rows * table.columns for table in file.manifest.tables.values())
    assert f"take {8 * stored / values:.2f} bits a value" in (tmp_path / "card.md").read_text()


def test_a_student_that_training_did_not_improve_claims_no_tokens(teacher, text_file, tmp_path):
    ruinous = tiny.FAST | dict(distill_scale_rate=0.3, tokens=1000)
    quantize(teacher, tmp_path / "run", calibration=text_file, **ruinous)
    pack(tmp_path / "run", tmp_path / "m.sqpk", model_card=tmp_path / "card.md")
    assert read(tmp_path / "m.sqpk").manifest.training.trained_tokens == 0
    assert "with no training" in (tmp_path / "card.md").read_text()


def test_verify_also_scores_what_generate_runs(text_file, tmp_path):
    """The teacher is the file's own weights, so all of the KL comes from the engine."""
    wide = dict(hidden_size=600, intermediate_size=1100, head_dim=64, num_hidden_layers=1)
    path = tiny.packed_file(tmp_path / "m.sqpk", **wide)
    ids = tiny.tokenizer_of().encode(text_file.read_text())[:31]
    taught = tiny.stock_model(path)(torch.tensor([ids])).logits[0]
    usual = Cursor(open_engine(read(path), "cpu", None, 32)).forward(ids, 0, len(ids))
    found = verify(path, teacher=path.with_suffix(".dense"), text=text_file, seq_len=32, windows=1)
    assert found.generate_kl == pytest.approx(
        tiny.kl_between(taught, torch.from_numpy(usual)), rel=0.05
    )
    assert found.generate_kl > 10 * found.kl
