"""A file is within its size, what packs loads, and no command deletes what it did not write."""

import json
import shutil

import pytest

import shamanq_runtime
from shamanq_export import pack, quantize, tune
from shamanq_export.api import unpack
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from tests import tiny
from tests.export.steering import stop_at_checkpoints

SHORT = dict(samples=2, seq_len=16)


def teacher_with(folder, template=None, **generation):
    model = tiny.model_of("llama", num_hidden_layers=1, intermediate_size=64)
    tiny.save_teacher(folder, model, template)
    path = folder / "generation_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | generation))
    return folder


@pytest.mark.parametrize(
    "extras",
    [
        dict(suppress_tokens=[299] * 4000),
        dict(template="{# " + tiny.prose(4000) + " #}" + tiny.TEMPLATE),
    ],
    ids=["generation config", "template"],
)
def test_a_file_is_never_above_its_size(tmp_path, text_file, extras):
    teacher = teacher_with(tmp_path / "teacher", **extras)
    quantize(teacher, tmp_path / "run", calibration=text_file, **tiny.sized("80kB") | SHORT)
    pack(tmp_path / "run", tmp_path / "model.sqpk")
    assert 70_000 < (tmp_path / "model.sqpk").stat().st_size <= 80_000


@pytest.mark.parametrize(
    "generation",
    [dict(top_k=-1), dict(top_k=None, top_p=None), dict(top_k=20.0), dict(repetition_penalty=0)],
    ids=str,
)
def test_what_packs_loads(tmp_path, text_file, generation):
    teacher = teacher_with(tmp_path / "teacher", do_sample=True, **generation)
    try:
        quantize(teacher, tmp_path / "run", calibration=text_file, **tiny.FILTERED | SHORT)
    except ShamanQError as error:
        assert "repetition_penalty" in str(error) and not (tmp_path / "run").exists()
        return
    pack(tmp_path / "run", tmp_path / "model.sqpk")
    model = shamanq_runtime.load(tmp_path / "model.sqpk")
    assert len(model.generate("the", max_tokens=1, seed=0).token_ids) == 1


def test_a_rerun_removes_what_a_killed_write_left(teacher, text_file, run_folder, tmp_path):
    run = shutil.copytree(run_folder, tmp_path / "run")
    leftovers = [run / name for name in (".tmpAb3dE9", "fit/.tmp0aZ9xY", ".run.json.99.partial")]
    for path in leftovers:
        path.write_text("half")
    quantize(teacher, run, calibration=text_file, **tiny.FAST)
    assert not any(path.exists() for path in leftovers)


def test_a_users_files_in_a_run_folder_are_never_deleted(teacher, text_file, tmp_path, monkeypatch):
    run = tmp_path / "run"
    settings = tiny.FAST | dict(calibration=text_file)
    stop_at_checkpoints(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        quantize(teacher, run, **settings)
    (checkpoint,) = run.glob("training/checkpoint-*")
    folders = checkpoint, run / "training/checkpoint-1-copy", run / "work", run / "fit"
    theirs = [folder / name for folder in folders for name in ("notes.txt", "mine.safetensors")]
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    quantize(teacher, run, **settings)
    assert [path.read_text() for path in theirs] == ["mine"] * len(theirs)
    assert len(list(checkpoint.iterdir())) == 2


@pytest.mark.parametrize("inside", ["work", "training/tuned", "tuned"])
def test_a_run_inside_another_run_is_refused(teacher, run_folder, tmp_path, inside):
    run = shutil.copytree(run_folder, tmp_path / "run")
    with pytest.raises(ShamanQError, match="lies inside the run"):
        tune(run, run / inside, tokens=64)
    with pytest.raises(ShamanQError, match="lies inside the run"):
        quantize(teacher, run / inside, **tiny.FAST)
    assert not (run / inside).exists()


def test_a_file_is_not_packed_into_the_directories_of_another_run(run_folder, tmp_path):
    other = shutil.copytree(run_folder, tmp_path / "other")
    with pytest.raises(ShamanQError, match="belongs to the run"):
        pack(run_folder, other / "work/model.sqpk")
    assert pack(run_folder, other / "model.sqpk").file_bytes


def test_unpack_goes_on_in_a_folder_where_it_was_killed(quantized, tmp_path):
    leftover = tmp_path / ".checkpoint.4194999.partial"  # above the highest process id
    leftover.mkdir()
    (leftover / ".tmpAb3dE9").write_text("half")
    unpack.unpack(read(quantized), tmp_path)
    assert (tmp_path / "model.safetensors").exists() and not list(tmp_path.glob(".*"))


def test_a_command_out_of_memory_gives_advice_that_applies_to_it(
    export, quantized, tmp_path, monkeypatch
):
    def out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr(unpack, "dense_layer", out_of_memory)
    said = export("unpack", quantized, "-o", tmp_path / "dense", status=1).stderr
    assert "`unpack` holds" in said and "context" not in said
    assert not list(tmp_path.iterdir())
