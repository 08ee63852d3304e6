"""The tools' code paths, on tiny shapes. Nothing here is timed."""

import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from click.testing import CliRunner

from shamanq_export.config.presets import PRESETS
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Scores
from shamanq_runtime.kernels.cpu import abi
from tests import tiny
from tools import (
    bench_builds,
    bench_quality,
    check_sameness,
    check_shortcuts,
    compare_checkouts,
    compare_recipes,
    count_work,
    measured,
    walk_families,
)


def test_a_synthetic_file_runs(run, tmp_path, pytestconfig):
    tiny.config_of("qwen3", hidden_size=256, intermediate_size=256).save_pretrained(tmp_path)
    script = pytestconfig.rootpath / "tools" / "synthetic_model.py"
    command = [sys.executable, script, tmp_path / "config.json", "-o", tmp_path / "m.sqpk"]
    subprocess.run(command, check=True, cwd=tmp_path)
    found = run("generate", tmp_path / "m.sqpk", "--prompt", "a", "--max-tokens", 1, "--json")
    assert len(json.loads(found.stdout)["token_ids"]) == 1


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU prints real speeds")
def test_the_gpu_benchmark_runs_in_the_interpreter_and_prints_no_speed(tmp_path, monkeypatch):
    from tests.runtime import interpreter  # noqa: F401
    from tools import bench_gpu

    arguments = ["quantize", "training", "8B", "encoder", f"--output={tmp_path / 'found.md'}"]
    done = CliRunner().invoke(bench_gpu.main, arguments)
    quantizing, *timed = done.stdout.splitlines()[2:]
    assert done.exit_code == 0 and "held-out KL" in quantizing, done.output
    assert len(timed) == 7 and all(line.endswith("not timed |") for line in timed)
    assert (tmp_path / "found.md").read_text() == done.stdout
    monkeypatch.setattr(bench_gpu.transformers, "__version__", "5.17.0")
    assert "wrong baseline" in CliRunner().invoke(bench_gpu.main, ["8B"]).output


def test_every_compared_recipe_is_valid_and_differs(export, tmp_path):
    tiny.config_of("gpt2", n_embd=256).save_pretrained(tmp_path)
    recipes = [
        json.loads(export("quantize", tmp_path, "--dry-run", "--json", *flags.split()).stdout)
        for flags in compare_recipes.RECIPES.values()
    ]
    assert len({str(plan["recipe"]) for plan in recipes}) == len(recipes)
    assert PRESETS.keys() <= compare_recipes.RECIPES.keys()


def test_finished_rows_are_printed_and_plotted_without_running_again(tmp_path):
    size = {"bpw": 0.9, "file_bpw": 2.5, "file_bytes": 29e6}
    score = {"perplexity": 91.26, "teacher_perplexity": 55.9, "kl": 0.5}
    records = {"": {"seconds": 600}, "-4.sqpk.pack": size, "-4.sqpk.verify": score}
    for suffix, record in records.items():
        (tmp_path / f"quick{suffix}.json").write_text(json.dumps(record))
    arguments = ["absent", "quick:4", "--calibration=a", "--text=b", f"--folder={tmp_path}"]
    found = CliRunner().invoke(compare_recipes.main, [*arguments, f"--plot={tmp_path}/p.svg"])
    row = "| quick | 4 | 0.900 | 2.50 | 29.0 | 10 | 91.3 | 55.9 | 0.500 |"
    assert found.stdout.splitlines()[-1] == row
    assert "quick:4" in (tmp_path / "p.svg").read_text()


def test_an_interrupted_row_counts_the_time_of_every_attempt(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0)

    def attempt(_program, seconds, ending, _json):
        clock.now += seconds
        if ending == "interrupted":
            raise KeyboardInterrupt
        return measured.Measured('{"bpw": 1}', seconds, 0)

    monkeypatch.setattr(measured, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(compare_recipes, "run_measured", attempt)
    record = tmp_path / "default-0.8.json"
    with pytest.raises(KeyboardInterrupt):
        compare_recipes.export(record, 500, "interrupted")
    assert compare_recipes.export(record, 100, "finished") == {"bpw": 1, "seconds": 600}
    assert list(tmp_path.iterdir()) == [record]


def test_two_checkouts_differ_in_what_is_changed_missing_or_new():
    before = {"kept": "1", "changed": "2", "missing": "3"}
    after = {"kept": "1", "changed": "4", "new": "5"}
    lines = compare_checkouts.differences(before, after)
    assert [line.partition(":")[0] for line in lines] == ["changed", "missing", "new"]


def test_the_work_of_many_threads_is_counted_by_phase(tmp_path):
    path = tiny.packed_file(tmp_path / "m.sqpk", max_position_embeddings=1024)
    output = CliRunner().invoke(count_work.main, [str(path), "--threads=16", "--depth=1000"]).output
    # For each of two blocks: extend two KV heads, attend to their four segments, and fold those.
    assert "| attention | 6 | 4.0 |" in output and "| all |" in output


def test_the_shortcuts_of_a_file_are_measured(chat_file, tmp_path):
    (text := tmp_path / "text.txt").write_text(tiny.prose())
    arguments = [str(chat_file), str(text), "--seq-len=140", "--windows=1"]
    rows = CliRunner().invoke(check_shortcuts.main, arguments).output.splitlines()[2:]
    narrow, wide = (float(row.split("|")[3]) for row in rows[:2])
    assert 0 <= wide <= narrow < 1e-3


def test_the_peer_gets_its_best_split_of_each_size():
    layers = {"coarse": (100, 2.0), "fine": (150, 0.3)}
    tables = {"small": (120, 0.2), "large": (140, 0.0)}
    found = [bench_quality.best_pair(layers, tables, size) for size in (9, 260, 268, 900)]
    assert found == [("coarse", "small"), ("coarse", "large"), ("fine", "small"), ("fine", "large")]


@pytest.mark.parametrize(
    ("model_type", "outcome"),
    [
        *(
            (name, walk_families.THROUGH_TRANSFORMERS)
            for name in ("apertus", "bamba", "bert", "ergo", "jamba", "mamba", "mamba2", "olmo")
        ),
        ("olmo_hybrid", walk_families.THROUGH_TRANSFORMERS),
        ("gemma4_unified", walk_families.NATIVE),
        *((name, walk_families.REFUSED) for name in ("musicgen", "recurrent_gemma")),
    ],
)
@torch.no_grad()
def test_a_family_runs_rightly_or_is_refused_by_the_dry_run(tmp_path, model_type, outcome):
    found, details = walk_families.outcome_of(model_type, tmp_path)
    assert found == outcome, details


def test_the_sameness_check_sees_a_reply_that_its_neighbours_change(tmp_path, monkeypatch):
    path = tiny.packed_file(tmp_path / "m.sqpk", template=tiny.TEMPLATE)
    monkeypatch.setattr(check_sameness, "QUESTIONS", check_sameness.QUESTIONS[:9])
    command, run = [str(path), "--tokens=4"], NativeEngine.run
    assert CliRunner().invoke(check_sameness.main, command).exit_code == 0

    def crowded(engine, spans):
        return [Scores(-own.logits) if len(spans) == 8 else own for own in run(engine, spans)]

    monkeypatch.setattr(NativeEngine, "run", crowded)
    monkeypatch.setattr(check_sameness, "QUESTIONS", check_sameness.QUESTIONS[:8])
    done = CliRunner().invoke(check_sameness.main, [str(path), "--tokens=20"])
    assert done.exit_code == 1 and "of 7: 0 of" in done.stdout


def test_the_other_build_is_the_one_that_is_named(tmp_path):
    path, other = tiny.packed_file(tmp_path / "m.sqpk"), tmp_path / "other.so"
    command = [str(path), str(other), "--tokens=2", "--rounds=1"]
    shutil.copy(abi.library()._name, other)
    assert "| prefill |" in CliRunner().invoke(bench_builds.main, command).stdout
    other.write_text("no library")
    assert "other.so" in str(CliRunner().invoke(bench_builds.main, command).exception)
