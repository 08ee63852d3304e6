"""Which torch tools/environment.sh takes, with stand-ins for pip and the GPU's driver."""

import os
import shutil
import subprocess
import sys
import venv

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has two builds")


@pytest.mark.parametrize(
    ("own_torch", "gpu", "takes_cpu_build"),
    [(False, False, True), (False, True, False), (True, False, False)],
)
def test_the_torch_that_is_installed(tmp_path, pytestconfig, own_torch, gpu, takes_cpu_build):
    (tmp_path / "tools").mkdir()
    shutil.copy(pytestconfig.rootpath / "tools" / "environment.sh", tmp_path / "tools")
    venv.create(tmp_path / "own")
    if own_torch:
        (torch := next(tmp_path.glob("own/lib/*/site-packages")) / "torch").mkdir()
        (torch / "__init__.py").write_text("print('own torch')")
    python = tmp_path / "python"  # pip is slow to set up, and is not run here
    python.write_text(
        f'#!/bin/sh\n[ "$2" = venv ] && set -- "$@" --without-pip\n'
        f'exec {tmp_path}/own/bin/python "$@"'
    )
    python.chmod(0o755)
    script = f"""pip() {{ echo "$@"; }}; nvidia-smi() {{ return {int(not gpu)}; }}
        set -eu; source tools/environment.sh export; python -c 'import torch' || true"""
    environment = {"PATH": os.environ["PATH"], "PYTHON": str(python)}
    done = subprocess.run(
        ["bash", "-c", script], cwd=tmp_path, env=environment, capture_output=True
    )
    assert done.returncode == 0 and b"--editable .[export]" in done.stdout
    assert (b"+cpu" in done.stdout, b"own torch" in done.stdout) == (takes_cpu_build, own_torch)
