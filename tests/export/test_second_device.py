"""quantize, resume, tune and verify on a device that is not the host."""

import json
import subprocess
import sys

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot make a device in Python",
)


@pytest.fixture(scope="module")
def found(tmp_path_factory, pytestconfig):
    command = [
        sys.executable,
        "-m",
        "tests.export.strict_device",
        tmp_path_factory.mktemp("strict"),
    ]
    return json.loads(subprocess.check_output(command, cwd=pytestconfig.rootpath))


def test_no_operation_mixes_devices_or_makes_float64(found):
    assert found["canary"] == ["aten.add.Tensor mixes devices"]
    assert found["faults"] == []


def test_the_embedding_and_head_may_stay_on_the_host(found):
    assert found["embeddings_on_host"][0] == pytest.approx(found["embeddings_on_host"][1], rel=0.1)


@pytest.mark.parametrize("placement", ["device", "recompute", "offload"])
def test_latents_cross_to_the_host_in_a_step_only_when_offloaded(found, placement):
    run = found[placement]
    assert (run["device"], run["placement"]) == ("strict:0", placement) and 0 < run["kl"] < 2
    assert len(run["latents_crossed"]) >= 6
    # Each of 16 latents comes over for both passes, and its gradient goes back.
    assert set(run["latents_crossed"]) == {48 if placement == "offload" else 0}
