"""Run folders that were harmed, and machines that fail under a command."""

import errno
import os
import shutil
import signal
import tempfile
from functools import partial
from pathlib import Path

import pytest
import torch

from shamanq_export import pack, quantize, tune, verify
from shamanq_export.distill.optimizer import OptimizerLoop
from shamanq_export.evaluate import verification
from shamanq_export.run.folder import RunFolder
from shamanq_export.run.tensor_files import load_tensors, save_tensors
from shamanq_formats import ShamanQError, writer
from tests import tiny
from tests.export.steering import stop_at_checkpoints

SETTINGS = tiny.FAST | dict(samples=2, seq_len=16, admm_iterations=2, distill_epochs=4)


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) * 3 // 4] ^= 1
    path.write_bytes(data)


def cut(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def finished_run(folder, text_file, settings):
    """Return what repeats the command for a teacher of one block, and its finished run."""
    teacher = tiny.save_teacher(folder / "teacher", tiny.model_of("gpt2", n_layer=1, n_embd=96))
    go_on = partial(quantize, teacher, calibration=text_file, **settings)
    go_on(folder / "run")
    return go_on, folder / "run"


@pytest.fixture(scope="module")
def small(tmp_path_factory, text_file):
    return finished_run(tmp_path_factory.mktemp("small"), text_file, SETTINGS)


@pytest.fixture(scope="module")
def sized(tmp_path_factory, text_file):
    settings = tiny.sized("130kB") | dict(samples=2, seq_len=16)
    return finished_run(tmp_path_factory.mktemp("sized"), text_file, settings)


def files_of(run):
    return sorted(p.relative_to(run) for p in run.rglob("*") if p.is_file() and p.name != ".lock")


@pytest.mark.parametrize(
    ("kind", "harm"), [("small", flip), ("small", Path.unlink), ("sized", cut), ("sized", flip)]
)
def test_any_file_of_a_finished_run_is_named_and_made_again(request, tmp_path, caplog, kind, harm):
    go_on, whole = request.getfixturevalue(kind)
    layers = pack(whole, tmp_path / "whole.sqpk").layers.values()
    assert all(layer["filter"] for layer in layers) == (kind == "sized")
    assert len(files_of(whole)) >= 14
    for index, name in enumerate(files_of(whole)):
        run = shutil.copytree(whole, tmp_path / str(index))
        harm(run / name)
        try:
            pack(run, run / "m.sqpk")
        except ShamanQError as error:
            assert name.name in str(error) and "Repeat its `quantize`" in str(error)
        else:
            assert (run / "m.sqpk").read_bytes() == (tmp_path / "whole.sqpk").read_bytes()
            (run / "m.sqpk").unlink()
        caplog.clear()
        go_on(run)
        assert f"{run / name} is " in caplog.text and files_of(run) == files_of(whole)
        tiny.assert_same_tensors(run, whole)


@pytest.mark.parametrize("harm", [flip, Path.unlink])
def test_any_file_of_a_checkpoint_is_named_and_made_again(
    small, tmp_path, monkeypatch, caplog, harm
):
    (go_on, whole), stopped = small, tmp_path / "stopped"
    stop_at_checkpoints(monkeypatch, 1, every=3)
    with pytest.raises(KeyboardInterrupt):
        go_on(stopped)
    names = [name for name in files_of(stopped) if name.parts[0] == "training"]
    assert len(names) == 3
    for index, name in enumerate(names):
        run = shutil.copytree(stopped, tmp_path / str(index))
        harm(run / name)
        go_on(run)
        assert f"{run / name} is " in caplog.text
        tiny.assert_same_tensors(run, whole)


def test_no_flipped_bit_of_a_tensor_file_gives_other_tensors(tmp_path):
    path, tensors = tmp_path / "a.safetensors", {"a": torch.ones(1, 2), "b": torch.tensor(3)}
    save_tensors(path, tensors)
    whole = path.read_bytes()
    for bit in range(8 * len(whole)):
        data = bytearray(whole)
        data[bit // 8] ^= 1 << bit % 8
        path.write_bytes(data)
        assert load_tensors(path) is None, bit


def test_parts_deleted_to_save_room_are_left_so(small, tmp_path, caplog):
    run = shutil.copytree(small[1], tmp_path / "run")
    for part in ("statistics", "fit", "training", "text"):
        shutil.rmtree(run / part)
    assert small[0](run).held_out_kl and not caplog.text and not (run / "fit").exists()


@pytest.mark.parametrize("umask", [0o022, 0o007])
def test_files_follow_the_umask(small, tmp_path, export, umask):
    before = os.umask(umask)
    try:
        small[0](tmp_path / "run")
        pack(tmp_path / "run", tmp_path / "m.sqpk")
        export("unpack", tmp_path / "m.sqpk", "-o", tmp_path / "dense")
    finally:
        os.umask(before)
    assert {(tmp_path / name).stat().st_mode & 0o777 for name in files_of(tmp_path)} == {
        0o666 & ~umask
    }


@pytest.mark.parametrize("name", ["run.json", "model-16.sqpk", "table-statistics.safetensors"])
def test_a_file_that_may_not_be_read_is_not_called_damaged(
    export, run_folder, tmp_path, monkeypatch, name
):
    opened = Path.open

    def guarded(path, *given, **named):  # modes do not bind the root user
        if path.name == name:
            raise PermissionError(errno.EACCES, "Permission denied")
        return opened(path, *given, **named)

    monkeypatch.setattr(Path, "open", guarded)
    said = export("pack", run_folder, "-o", tmp_path / "m.sqpk", status=1).stderr
    assert f"No permission to read {run_folder / name}" in said and "damaged" not in said


def test_a_teacher_with_other_weights_is_refused(quantized, teacher, tmp_path, caplog):
    verify(quantized, teacher=shutil.copytree(teacher, tmp_path / "moved"), windows=1, seq_len=8)
    assert not caplog.text
    changed = tiny.model_of("gpt2")
    changed.transformer.h[1].mlp.c_fc.weight[3, 3] += 1e-3
    other = tiny.save_teacher(tmp_path / teacher.name, changed)
    with pytest.raises(ShamanQError, match="is not the teacher that the file was made from"):
        verify(quantized, teacher=other, windows=1, seq_len=8)
    with pytest.raises(ShamanQError, match="is not the teacher"):
        tune(quantized, tmp_path / "tuned", teacher=other, calibration="self")
    assert not (tmp_path / "tuned").exists()


def one_line(result):
    errors = [line for line in result.stderr.splitlines() if line.startswith("Error")]
    assert errors == result.stderr.splitlines()[-1:] and "Traceback" not in result.stderr
    return errors[0]


def test_an_unwritable_report_is_refused_before_any_scoring(
    export, quantized, teacher, monkeypatch
):
    monkeypatch.delattr(verification, "read")
    report = quantized / "below-a-file.html"
    said = one_line(export("verify", quantized, "--teacher", teacher, "--report", report, status=1))
    assert f"Cannot write {report}" in said


@pytest.mark.parametrize("maker", ["TemporaryFile", "TemporaryDirectory"])
def test_a_full_temporary_folder_is_found_first(export, teacher, tmp_path, monkeypatch, maker):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, maker, full)
    result = export("quantize", teacher, "-o", tmp_path / "run", "--preset=quick", status=1)
    assert "TMPDIR" in one_line(result) and not (tmp_path / "run").exists()


def test_a_device_out_of_memory_gets_one_line_and_the_run_goes_on(
    export, teacher, tmp_path, monkeypatch
):
    def out_of_memory(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.\nAnd more")

    command = "quantize", teacher, "-o", tmp_path, *tiny.flags_of(SETTINGS)
    with monkeypatch.context() as patch:
        patch.setattr(OptimizerLoop, "step", out_of_memory)
        assert "ran out of memory. No plan takes less." in one_line(export(*command, status=1))
    assert "Going on" in export(*command, "--max-memory=2GB").stderr
    assert RunFolder(tmp_path).result.exists()


def test_sigterm_during_pack_leaves_nothing_behind(export, run_folder, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "read", lambda _: signal.raise_signal(signal.SIGTERM))
    assert "SIGTERM" in one_line(export("pack", run_folder, "-o", tmp_path / "m.sqpk", status=1))
    assert not list(tmp_path.iterdir())
