"""What the compiler makes of the kernels, for GPUs that need not be here."""

import json
import os
import subprocess
import sys

import pytest

pytest.importorskip("triton")

from tools.triton_report import KERNELS

# Compiling is slow, so each maker has one target and one model. The report itself has them all.
# The newest stands for NVIDIA, since it has dependent launches and little shared memory.
CASES = {"sm_120": ("filtered", 99), "gfx942": ("hybrid", 64)}


@pytest.fixture(scope="module")
def reports(pytestconfig):
    compiling = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    found = {}
    for target, (model, _) in CASES.items():
        command = [sys.executable, "-m", "tools.triton_report", "--json", "--batch=1"]
        command += [f"--target={target}", f"--model={model}"]
        found |= json.loads(
            subprocess.check_output(command, env=compiling, cwd=pytestconfig.rootpath)
        )
    return found


def test_what_the_compiler_makes(reports):
    names = {kernel["name"] for report in reports.values() for kernel in report["kernels"]}
    assert names == {kernel.__name__ for kernel in KERNELS}
    for target, report in reports.items():
        assert report["compiles_after_warm_up"] == 0
        for kernel in report["kernels"]:
            assert kernel["shared_bytes"] <= CASES[target][1] * 1024, kernel
            assert kernel["keeps_lanes"], kernel
            assert kernel["spilled_bytes"] == (None if target == "gfx942" else 0), kernel
            # The encoder runs alone, on tiles of a fixed size.
            if kernel["name"] != "encode_kernel":
                assert kernel["int32_products"] == 0, kernel
                assert bool(kernel["waits_first"]) == (target == "sm_120"), kernel
    counts = [launch["instructions_per_sign"] for launch in reports["sm_120"]["decode_launches"]]
    assert len(counts) == 9 and all(0.5 < count <= 1.2 for count in counts)
