"""What the compiler makes of the kernels, for GPUs that need not be here."""

import json
import os
import subprocess
import sys

import pytest

pytest.importorskip("triton")

from tools.triton_report import KERNELS

# A target takes about a minute to compile, so each kind has one: NVIDIA in FP32, NVIDIA in BF16,
# and AMD. The newest stands for BF16, since no other has less shared memory.
SHARED_KIB = {"sm_75": 64, "sm_120": 99, "gfx942": 64}


@pytest.fixture(scope="module")
def compiled(pytestconfig):
    command = [sys.executable, "-m", "tools.triton_report", "--json"]
    command += [f"--target={target}" for target in SHARED_KIB]
    compiling = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    return json.loads(subprocess.check_output(command, env=compiling, cwd=pytestconfig.rootpath))


@pytest.mark.parametrize("target", SHARED_KIB)
def test_kernels_compile_fit_and_do_not_spill(compiled, target):
    kernels = compiled[target]["kernels"]
    assert {kernel["name"] for kernel in kernels} == {kernel.__name__ for kernel in KERNELS}
    for kernel in kernels:
        assert kernel["shared_bytes"] <= SHARED_KIB[target] * 1024
        assert kernel["spilled_bytes"] == (None if target == "gfx942" else 0)
    assert compiled[target]["compiles_for_new_lengths"] == 0


@pytest.mark.parametrize("target", [name for name in SHARED_KIB if name.startswith("sm")])
def test_the_decode_loop_is_short(compiled, target):
    loops = [k for k in compiled[target]["kernels"] if k["name"] == "decode_kernel"]
    assert loops and all(0.5 < kernel["instructions_per_sign"] <= 1.1 for kernel in loops)
