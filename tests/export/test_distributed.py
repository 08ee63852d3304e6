"""Two gloo ranks under the real torchrun."""

import json
import shutil
import subprocess
import sys
import time

import psutil
import pytest
from safetensors.torch import load_file

from shamanq_export import quantize, verify
from shamanq_export.run_folder import RunFolder
from tests import tiny

# Odd counts leave one rank with no window in the last round.
SETTINGS = tiny.FAST | dict(
    samples=25,
    curvature_samples=5,
    curvature_passes=2,
    fresh_samples=5,
    ranks="measured",
    probe_iterations=2,
    varied_windows=5,
    distill_epochs=2,
)


@pytest.fixture(scope="module")
def teacher(tmp_path_factory):
    return tiny.save_teacher(tmp_path_factory.mktemp("teacher"), tiny.model_of("qwen3"))


@pytest.fixture(scope="module")
def launch(teacher, text_file):
    def start(folder):
        settings = [f"--set={key}={value}" for key, value in SETTINGS.items() if key != "preset"]
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
        meeting = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
        command = ["-m", "shamanq_export", "quantize", teacher, "-o", folder, "--preset=quick"]
        options = ["--calibration", text_file, "--device=cpu", "--json", *settings]
        return psutil.Popen([*torchrun, *meeting, *command, *options], stdout=subprocess.PIPE)

    return start


@pytest.fixture(scope="module")
def runs(tmp_path_factory, teacher, text_file, launch):
    one, two = tmp_path_factory.mktemp("one"), tmp_path_factory.mktemp("two")
    job = launch(two)
    alone = quantize(teacher, one, calibration=text_file, **SETTINGS)
    printed = job.communicate(timeout=300)[0]
    assert job.returncode == 0 and json.loads(printed)["ranks"] == alone.ranks
    return one, two


@pytest.fixture
def kl(teacher, text_file):
    return lambda run: verify(RunFolder(run).result, teacher=teacher, text=text_file, seq_len=32).kl


def test_the_statistics_equal_one_processs(runs):
    one, two = (sorted(run.glob("statistics/curvature-0/*")) for run in runs)
    assert len(one) == 14
    for paths in [*zip(one, two, strict=True), [r / "table-statistics.safetensors" for r in runs]]:
        wanted, found = map(load_file, paths)
        assert all(tiny.relative_error(found[key], wanted[key]) < 1e-4 for key in wanted)


def test_the_final_kl_is_within_a_tenth(runs, kl):
    assert kl(runs[1]) == pytest.approx(kl(runs[0]), rel=0.1)


def test_a_killed_job_goes_on_with_two_ranks_or_one(runs, launch, kl, teacher, text_file, tmp_path):
    killed, job = tmp_path / "killed", launch(tmp_path / "killed")
    while not RunFolder(killed).has("blocks/0"):
        assert job.poll() is None
        time.sleep(0.005)
    processes = [job, *job.children(recursive=True)]
    for process in processes:
        process.kill()
    job.communicate()
    assert not RunFolder(killed).result.exists()
    shutil.copytree(killed, tmp_path / "alone")
    job = launch(killed)
    quantize(teacher, tmp_path / "alone", calibration=text_file, **SETTINGS)
    job.communicate(timeout=300)
    tiny.assert_same_tensors(killed, runs[1])
    assert kl(tmp_path / "alone") == pytest.approx(kl(runs[0]), rel=0.1)
