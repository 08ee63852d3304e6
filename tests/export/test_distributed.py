"""Two gloo processes under the real torchrun."""

import json
import shutil
import subprocess
import sys

import psutil
import pytest
from safetensors.torch import load_file

from shamanq_export import pack, quantize, tune, verify
from shamanq_export.run.folder import RunFolder
from tests import tiny
from tests.export.steering import metrics_of, stop_at_checkpoints, training_state_bytes

# Odd counts leave one process with no window in the last round.
SETTINGS = tiny.FAST | dict(
    samples=25,
    curvature_samples=5,
    curvature_passes=2,
    fresh_samples=5,
    held_out_samples=3,
    ranks="measured",
    probe_iterations=2,
    varied_windows=5,
    distill_epochs=2,
    evaluations=2,
)


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    return tiny.save_teacher(tmp_path_factory.mktemp("teacher"), tiny.model_of("qwen3"))


@pytest.fixture(scope="module")
def launch(teacher, text_file, pytestconfig):
    quantizing = "quantize", teacher, *tiny.flags_of(SETTINGS)

    def run(folder, kills=None, command=quantizing):
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
        meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        program = ["-m", "tests.export.steering", kills or "finish", *command]
        options = ["-o", folder, "--calibration", text_file, "--device=cpu", "--json"]
        job = psutil.Popen(
            [*torchrun, *meeting, *program, *options],
            stdout=subprocess.PIPE,
            cwd=pytestconfig.rootpath,
        )
        lines = job.communicate(timeout=400)[0].splitlines()
        assert bool(job.returncode) == bool(kills)
        return [json.loads(line) for line in lines]

    return run


@pytest.fixture(scope="module")
def runs(tmp_path_factory, teacher, text_file, launch):
    one, two = tmp_path_factory.mktemp("one"), tmp_path_factory.mktemp("two")
    with pytest.MonkeyPatch.context() as patch:
        sizes = training_state_bytes(patch)
        alone = quantize(teacher, one, calibration=text_file, **SETTINGS)
    *shares, result = launch(two)
    assert result["ranks"] == alone.ranks and result["placement"] == "sharded"
    return one, two, [share / sizes[-1] for share in shares]


@pytest.fixture
def kl(teacher, text_file):
    return lambda run: verify(RunFolder(run).result, teacher=teacher, text=text_file, seq_len=32).kl


def test_each_process_holds_at_most_three_fifths_of_the_training_state(runs):
    assert len(runs[2]) == 2 and all(0.4 < share <= 0.6 for share in runs[2])


def test_the_statistics_equal_one_processs(runs):
    assert_same_statistics(*runs[:2], "curvature-0", 14)


def assert_same_statistics(first, second, part, count):
    one, two = (sorted(run.glob(f"statistics/{part}/*")) for run in (first, second))
    assert len(one) == count
    tables = [run / "table-statistics.safetensors" for run in (first, second)]
    for paths in [*zip(one, two, strict=True), tables]:
        wanted, found = map(load_file, paths)
        for key, tensor in wanted.items():
            gap = (found[key].double() - tensor.double()).norm()
            assert gap <= 1e-3 * tensor.double().norm(), (paths[0].name, key)


def test_the_final_kl_is_within_a_tenth(runs, kl):
    assert kl(runs[1]) == pytest.approx(kl(runs[0]), rel=0.1)


def test_a_killed_job_goes_on_with_two_processes_or_one(
    runs, launch, kl, teacher, text_file, tmp_path
):
    killed = tmp_path / "killed"
    launch(killed, kills="kill")
    assert any(killed.glob("training/checkpoint-*/__1_*")) and not RunFolder(killed).result.exists()
    shutil.copytree(killed, tmp_path / "alone")
    launch(killed)
    quantize(teacher, tmp_path / "alone", calibration=text_file, **SETTINGS)
    tiny.assert_same_tensors(killed, runs[1])
    assert kl(tmp_path / "alone") == pytest.approx(kl(runs[0]), rel=0.1)


def test_processes_stay_in_step_when_experts_are_idle_and_go_on_after_a_kill(
    launch, text_file, tmp_path
):
    sizes = dict(hidden_size=192, num_local_experts=12, num_hidden_layers=1, intermediate_size=128)
    teacher = tiny.save_teacher(tmp_path / "teacher", tiny.model_of("mixtral", **sizes))
    settings = tiny.sized(560_000) | dict(seq_len=4, samples=7)  # eight choices for twelve experts
    alone = quantize(teacher, tmp_path / "one", calibration=text_file, **settings)
    command = "quantize", teacher, *tiny.flags_of(settings)
    launch(tmp_path / "two", "kill-in-a-write", command)
    shared = launch(tmp_path / "two", command=command)[-1]
    # Rounding in the sums leads the encoder to other signs, so only the statistics can be equal.
    assert_same_statistics(tmp_path / "one", tmp_path / "two", "sensitivity", 4)
    assert max(shared["held_out_kl"], alone.held_out_kl) < 0.15
    assert 500_000 < pack(tmp_path / "two", tmp_path / "m.sqpk").file_bytes <= 560_000


def test_one_process_hands_over_to_two_that_sample_from_a_sharded_teacher(
    runs, launch, teacher, text_file, tmp_path, monkeypatch
):
    settings = dict(calibration=["self", text_file], tokens=1200, precision="bf16", device="cpu")
    whole = tune(runs[0], tmp_path / "whole", **settings)
    stop_at_checkpoints(monkeypatch, 1, every=9)
    with pytest.raises(KeyboardInterrupt):
        tune(runs[0], tmp_path / "cut", **settings)
    command = "tune", runs[0], "--calibration=self", "--tokens=1200", "--precision=bf16"
    result = launch(tmp_path / "cut", command=command)[-1]
    assert result["held_out_kl"] == pytest.approx(whole.held_out_kl, rel=0.1)
    assert [point["tokens"] // 32 for point in metrics_of(tmp_path / "cut")][8:12] == [8, 9, 11, 13]
