import os
from importlib import import_module

if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ["OMP_NUM_THREADS"] = "1"  # each worker has a core; read when torch is imported

import pytest
import torch

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")  # read when triton is first imported

from click.testing import CliRunner

import shamanq_export
from shamanq_export.cli import main as export_main
from shamanq_export.model.origin import silence_transformers
from shamanq_runtime.cli import main as run_main
from shamanq_runtime.kernels.cpu.runner import instruction_sets
from tests import tiny

silence_transformers()

_SLOW_FILES = ("triton_builds", "distributed", "gpu_engine", "second_device", "native_builds")


def pytest_collection_modifyitems(items):
    """The long files start first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _SLOW_FILES)


@pytest.fixture(params=instruction_sets())
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("SHAMANQ_ISA", request.param)
    return request.param


def _command(main):
    def call(*arguments, status=0, stdin=None):
        result = CliRunner().invoke(main, list(map(str, arguments)), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return call


@pytest.fixture
def export():
    return _command(export_main)


@pytest.fixture
def run():
    return _command(run_main)


@pytest.fixture
def chat_typing(run, monkeypatch):
    """Runs `chat` as if these lines were typed in a terminal."""

    def call(text, *arguments):
        lines = text.splitlines()

        def next_line(_prompt):
            if not lines:
                raise EOFError
            return lines.pop(0)

        with monkeypatch.context() as patches:
            module = import_module("shamanq_runtime.cli.chat")
            patches.setattr(module, "is_interactive", lambda: True)
            patches.setattr(module, "terminal_lines", lambda: next_line)
            return run("chat", *arguments)

    return call


@pytest.fixture(scope="session")
def chat_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("chat") / "chat.sqpk"
    return tiny.packed_file(path, template=tiny.TEMPLATE, stages=0)


@pytest.fixture(scope="session")
def text_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "text.txt"
    path.write_text(tiny.prose())
    return path


@pytest.fixture(scope="session")
def teacher(tmp_path_factory):
    return tiny.save_teacher(tmp_path_factory.mktemp("teacher"), tiny.model_of("gpt2"))


@pytest.fixture(scope="session")
def run_folder(tmp_path_factory, teacher, text_file):
    folder = tmp_path_factory.mktemp("run")
    shamanq_export.quantize(teacher, folder, calibration=text_file, **tiny.FAST)
    return folder


@pytest.fixture(scope="session")
def quantized(tmp_path_factory, run_folder):
    path = tmp_path_factory.mktemp("packed") / "model.sqpk"
    shamanq_export.pack(run_folder, path)
    return path
