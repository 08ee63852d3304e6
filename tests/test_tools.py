"""The tools' code paths, on tiny shapes. Nothing here is timed."""

import json
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from click.testing import CliRunner

from shamanq_export.recipe.presets import PRESETS
from tests import tiny
from tools import bench_quality, check_shortcuts, compare_recipes, count_work, measured


def test_a_synthetic_file_runs(run, tmp_path, pytestconfig):
    tiny.config_of("qwen3", hidden_size=256, intermediate_size=256).save_pretrained(tmp_path)
    script = pytestconfig.rootpath / "tools" / "synthetic_model.py"
    command = [sys.executable, script, tmp_path / "config.json", "-o", tmp_path / "m.sqpk"]
    subprocess.run(command, check=True, cwd=tmp_path)
    found = run("generate", tmp_path / "m.sqpk", "--prompt", "a", "--max-tokens", 1, "--json")
    assert len(json.loads(found.stdout)["token_ids"]) == 1


@pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU prints real speeds")
def test_the_gpu_benchmark_runs_in_the_interpreter_and_prints_no_speed():
    from tools import bench_gpu

    done = CliRunner().invoke(bench_gpu.main, ["quantize", "training", "decode"])
    quantizing, *timed = done.stdout.splitlines()[2:]
    assert done.exit_code == 0 and "held-out KL" in quantizing, done.output
    assert len(timed) == 6 and all(line.endswith("not timed |") for line in timed)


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


def test_the_peer_is_scored_only_at_splits_that_no_smaller_file_beats():
    layers = {"coarse": (10, 2.0), "fine": (15, 0.3)}
    tables = {"small": (12, 0.2), "large": (20, 0.0)}
    front = [("coarse", "small"), ("fine", "small"), ("fine", "large")]
    assert bench_quality.best_pairs(layers, tables) == front
