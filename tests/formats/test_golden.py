"""What a release stored opens in every later one. Never regenerate these files; add new ones."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from shamanq_export import pack
from shamanq_export.config.settings import REMOVED, SETTING_NAMES
from shamanq_export.run import legacy
from shamanq_export.run.record import RUN_VERSION
from shamanq_formats.manifest import FORMAT_VERSION
from shamanq_formats.reader import read
from shamanq_runtime import load
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.selection import open_engine
from tests import tiny

GOLDEN = Path(__file__).parents[1] / "golden"


def error_of(path, logits, key, backend="cpu"):
    """Against the logits that stock transformers gave when the files were made."""
    recorded = np.load(GOLDEN / f"{logits}.npz")
    ids = recorded["ids"].tolist()
    found = Cursor(open_engine(read(path), backend, 1, 16)).forward(ids, 0, len(ids))
    return tiny.relative_error(found, recorded[key])


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_file_of_each_version_gives_its_logits_and_chats(version, backend):
    path = GOLDEN / f"v{version}.sqpk"
    assert read(path).format_version == version
    assert error_of(path, f"v{version}-logits", "packed", backend) < 2e-3
    reply = load(path, backend=backend).chat([{"role": "user", "content": "Hi"}], max_tokens=1)
    assert reply.prompt_tokens == 21


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_file_with_experts_and_a_further_table_gives_its_logits(backend):
    assert error_of(GOLDEN / "v2-experts.sqpk", "v2-experts-logits", "packed", backend) < 5e-3


@pytest.mark.parametrize("version", range(1, RUN_VERSION + 1))
def test_a_run_folder_of_each_version_packs(tmp_path, version):
    run = shutil.copytree(GOLDEN / f"run-v{version}", tmp_path / "run")
    pack(run, tmp_path / "16.sqpk", table_bits=16)
    pack(run, tmp_path / "8.sqpk", table_bits=8)
    logits = "v1-logits" if version == 1 else f"run-v{version}-logits"
    assert error_of(tmp_path / "16.sqpk", logits, "run") < 2e-3
    limit = 0.05 if version < 3 else 0.09  # the third's width needs padding
    assert error_of(tmp_path / "8.sqpk", logits, "run") < limit


def test_a_trained_run_of_both_forms_packs_as_it_did(tmp_path):
    run, file = shutil.copytree(GOLDEN / "run-v3-mixed", tmp_path / "run"), tmp_path / "m.sqpk"
    assert {layer["rank"] for layer in pack(run, file, table_bits=16).layers.values()} == {0, 32}
    assert error_of(file, "run-v3-mixed-logits", "run") < 2e-3


def test_a_run_of_stacked_fits_and_tiers_packs_as_it_did(tmp_path):
    pack(shutil.copytree(GOLDEN / "stopped-v2" / "finished", tmp_path / "run"), tmp_path / "m.sqpk")
    assert error_of(tmp_path / "m.sqpk", "stopped-v2/logits", "packed") < 2e-3


@pytest.mark.parametrize("form", ["factors", "filtered"])
def test_each_form_of_version_3_opens_and_packs_as_it_did(tmp_path, form):
    assert error_of(GOLDEN / f"stopped-v3/{form}.sqpk", "stopped-v3/logits", form) < 2e-3
    pack(shutil.copytree(GOLDEN / "stopped-v3" / form, tmp_path / "run"), tmp_path / "m.sqpk")
    packed, golden = read(tmp_path / "m.sqpk"), read(GOLDEN / f"stopped-v3/{form}.sqpk")
    assert packed.manifest.layers == golden.manifest.layers
    for name in golden.manifest.layers:
        np.testing.assert_equal(packed.parts(name), golden.parts(name))


def test_the_newest_run_folder_states_every_setting():
    # A new setting needs a new version, or an entry that says how earlier runs behaved.
    stored = json.loads((GOLDEN / f"run-v{RUN_VERSION}" / "run.json").read_text())
    assert {*SETTING_NAMES, *REMOVED} == {*stored["recipe"], *legacy.EARLIER_BEHAVIOUR, "stages"}
