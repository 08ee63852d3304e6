"""A file that changes under its model: the model goes on as it was, or says why it cannot."""

import subprocess
import sys

import openai
import pytest
import torch

from shamanq_formats import ShamanQError
from shamanq_runtime import load, load_transformers, loading
from tests import tiny
from tests.runtime.serving import client_of

SHRINKS_WITHIN_A_STEP = """
import os, sys
from shamanq_runtime import cli, loading
from shamanq_runtime.kernels.cpu.runner import Runner

def call(*arguments, call=Runner.call):
    os.truncate(sys.argv[2], 0)
    return call(*arguments)

loading._MOST_COPIED, Runner.call = 0, call
cli.main()
"""


@pytest.fixture
def path(tmp_path):
    return tiny.packed_file(tmp_path / "m.sqpk")


@pytest.fixture
def mapped(monkeypatch):
    monkeypatch.setattr(loading, "_MOST_COPIED", 0)


def reply(model):
    return model.generate("a", max_tokens=8, seed=0).token_ids


def other_weights(path):
    def flip_signs(manifest, tensors, _):
        name = next(iter(manifest.layers)) + ".s1"
        tensors[name] = -tensors[name]

    return tiny.packed_file(path.with_name("other.sqpk"), edit=flip_signs)


def test_a_small_model_outlives_its_file_being_written_over(path):
    before = reply(model := load(path, backend="cpu"))
    path.write_bytes(b"")
    assert reply(model) == before


def test_a_mapped_model_outlives_a_touch_an_equal_copy_and_a_rename(path, mapped):
    before = reply(model := load(path, backend="cpu"))
    path.touch()
    path.write_bytes(path.read_bytes())
    assert reply(model) == before
    other_weights(path).replace(path)
    assert reply(model) == before


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_mapped_model_never_answers_from_another_file(path, mapped, backend):
    model, size = load(path, backend=backend), path.stat().st_size
    for content in (b"", other_weights(path).read_bytes()[:size].ljust(size)):
        path.write_bytes(content)
        with pytest.raises(ShamanQError, match="written over"):
            reply(model)


def test_the_server_tells_its_clients(path, mapped):
    with client_of(load(path, backend="cpu")) as client:
        path.write_bytes(b"")
        with pytest.raises(openai.InternalServerError, match="written over"):
            client.completions.create(model="m", prompt="a")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems may keep the pages")
def test_the_command_says_why_it_stops_within_a_step(path):
    command = [sys.executable, "-c", SHRINKS_WITHIN_A_STEP, "generate", path, "--prompt", "a"]
    result = subprocess.run([*command, "--backend", "cpu"], capture_output=True, text=True)
    assert result.returncode == 1 and result.stderr.count("written over") == 1


def test_a_transformers_model_notices_too_even_within_a_pass(path, mapped):
    model, ids = load_transformers(path, backend="cpu"), torch.tensor([[1, 2]])
    model(ids)
    model.model.register_forward_pre_hook(lambda *_: path.open("wb").close())
    with pytest.raises(ShamanQError, match="written over"):
        model(ids)
