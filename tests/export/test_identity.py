"""A run is of one teacher, one text and one recipe, on any day and under any path."""

import json
import os
import shutil
from datetime import datetime

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers.utils import chat_template_utils

from shamanq_export import forecast, pack, quantize, tune, verify
from shamanq_export.model.origin import Origin, load_config
from shamanq_export.model.provenance import check_same_config
from shamanq_export.model.teacher import Teacher
from shamanq_export.run.folder import RunFolder
from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Manifest, Source
from shamanq_formats.reader import read
from tests import tiny

SETTINGS = tiny.FILTERED | dict(samples=2, seq_len=16)


def small_model(scale=1.0):
    model = tiny.model_of("llama", num_hidden_layers=1, intermediate_size=64)
    model.model.layers[0].mlp.down_proj.weight.data *= scale
    return model


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def after_saving(monkeypatch, name, action):
    save = RunFolder.save

    def save_then_act(self, saved, tensors):
        save(self, saved, tensors)
        if saved == name:
            action()

    monkeypatch.setattr(RunFolder, "save", save_then_act)


def interrupt():
    raise KeyboardInterrupt


@pytest.fixture(scope="module")
def finished(tmp_path_factory, text_file):
    folder = tmp_path_factory.mktemp("finished")
    tiny.save_teacher(folder / "teacher", small_model(), tiny.TEMPLATE)
    quantize(folder / "teacher", folder / "run", calibration=text_file, **SETTINGS)
    pack(folder / "run", folder / "model.sqpk")
    return folder


@pytest.fixture
def copy(finished, tmp_path):
    """The teacher, its run and its file, all under other paths."""
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    return tmp_path


@pytest.mark.parametrize("replace", [shutil.copy2, shutil.move], ids=["in place", "by a rename"])
def test_a_checkpoint_that_is_replaced_during_a_run_stops_it(copy, text_file, monkeypatch, replace):
    weights = copy / "teacher/model.safetensors"
    original = weights.read_bytes()
    small_model(scale=3).save_pretrained(copy / "other")
    with monkeypatch.context() as patch:
        after_saving(
            patch, "statistics/windows", lambda: replace(copy / "other" / weights.name, weights)
        )
        with pytest.raises(ShamanQError, match=f"{weights} changed"):
            quantize(copy / "teacher", copy / "new", calibration=text_file, **SETTINGS)
    with pytest.raises(ShamanQError, match="holds another run"):
        quantize(copy / "teacher", copy / "new", calibration=text_file, **SETTINGS)

    weights.write_bytes(original)
    quantize(copy / "teacher", copy / "new", calibration=text_file, **SETTINGS)
    tiny.assert_same_tensors(copy / "run", copy / "new")


def test_a_checkpoint_that_is_replaced_during_verify_stops_it(copy, text_file, monkeypatch):
    hash_weights = Teacher.hash_weights

    def hash_then_replace(teacher):
        sha256 = hash_weights(teacher)
        small_model(scale=3).save_pretrained(copy / "teacher")
        return sha256

    monkeypatch.setattr(Teacher, "hash_weights", hash_then_replace)
    with pytest.raises(ShamanQError, match="changed while it was being read"):
        verify(copy / "model.sqpk", teacher=copy / "teacher", text=text_file, seq_len=16)


EDITS = {
    "chat_template.jinja": lambda path: path.write_text("{{ messages[0].content }}"),
    "generation_config.json": lambda path: edit_json(path, eos_token_id=[256, 257]),
    "tokenizer_config.json": lambda path: edit_json(path, eos_token=tiny.TURN),
}


@pytest.mark.parametrize("name", EDITS)
def test_an_edit_to_what_is_read_of_the_teacher_is_refused_by_name(copy, text_file, name):
    EDITS[name](copy / "teacher" / name)
    settings = SETTINGS | dict(calibration=text_file)
    for options in dict(output=copy / "run"), dict(output=copy / "run", dry_run=True):
        with pytest.raises(ShamanQError, match=f"holds another run: .*{name}"):
            quantize(copy / "teacher", **options, **settings)
    with pytest.raises(ShamanQError, match=f"do not fit this run: .*{name}"):
        quantize(copy / "teacher", copy / "new", reuse_statistics=copy / "run", **settings)


def test_paths_times_and_line_endings_are_no_part_of_a_run(copy, text_file, caplog):
    for path in (copy / "teacher").glob("*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()), indent=4), newline="\r\n")
    os.utime(copy / "teacher/model.safetensors", (0, 0))
    shutil.copy(text_file, copy / "moved.txt")
    caplog.set_level("INFO")
    quantize(copy / "teacher", copy / "run", calibration=copy / "moved.txt", **SETTINGS)
    assert "finished already" in caplog.text


def test_tune_and_verify_take_the_tokenizer_and_the_settings_from_the_file(copy, text_file):
    options = dict(teacher=copy / "teacher", seq_len=16, windows=2)
    before = verify(copy / "model.sqpk", **options)
    for name, edit in EDITS.items():
        edit(copy / "teacher" / name)
    assert verify(copy / "model.sqpk", **options).kl == before.kl

    tune(copy / "run", copy / "tuned", teacher=copy / "teacher", calibration=text_file, tokens=32)
    ours, theirs = (read(RunFolder(copy / name).result) for name in ("tuned", "run"))
    assert dict(ours.assets) == dict(theirs.assets)
    assert ours.manifest.generation_config == theirs.manifest.generation_config


def test_tune_and_verify_refuse_the_same_weights_under_another_config(copy):
    edit_json(copy / "teacher/config.json", rms_norm_eps=0.1)
    with pytest.raises(ShamanQError, match="another rms_norm_eps"):
        verify(copy / "model.sqpk", teacher=copy / "teacher")
    with pytest.raises(ShamanQError, match="another rms_norm_eps"):
        tune(copy / "model.sqpk", copy / "tuned", teacher=copy / "teacher")


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_a_teacher_that_was_not_edited_has_the_config_of_its_file(tmp_path, family):
    tiny.model_of(family).save_pretrained(tmp_path)
    origin = Origin(str(tmp_path))
    config, _ = Teacher(origin).configs_to_pack()
    stored = json.loads(json.dumps(config))
    source = Source("", None, 0)
    manifest = Manifest(source=source, config=stored, layers={}, tables={}, teacher_sha256="0")
    check_same_config(manifest, load_config(origin), origin)
    stored["vocab_size"] += 1
    with pytest.raises(ShamanQError, match="another vocab_size"):
        check_same_config(manifest, load_config(origin), origin)


@pytest.mark.parametrize("source", ["chats", "self"])
def test_a_run_goes_on_after_midnight(tmp_path, monkeypatch, source):
    template = "{{ strftime_now('%d %B') }}" + tiny.TEMPLATE
    teacher = tiny.save_teacher(tmp_path / "teacher", small_model(), template)
    chats = [dict(prompt=tiny.prose(5, seed), completion="Yes.") for seed in range(6)]
    (tmp_path / "chats.json").write_text(json.dumps(chats))
    settings = SETTINGS | dict(seq_len=48)
    settings["calibration"] = tmp_path / "chats.json" if source == "chats" else source
    quantize(teacher, tmp_path / "whole", **settings)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_saving(patch, "statistics/windows", interrupt)
        quantize(teacher, tmp_path / "stopped", **settings)

    class AnotherDay(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime(1999, 9, 9)

    monkeypatch.setattr(chat_template_utils, "datetime", AnotherDay)
    quantize(teacher, tmp_path / "stopped", **settings)
    quantize(teacher, tmp_path / "afresh", **settings)
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "stopped")
    tiny.assert_same_tensors(tmp_path / "whole", tmp_path / "afresh")
    samples = RunFolder(tmp_path / "afresh").load("statistics/windows")
    assert "15 January" in "".join(tiny.tokenizer_of().batch_decode(*samples.values()))


@pytest.mark.parametrize("dry_run", [False, True])
def test_an_old_checkpoint_beside_newer_shards_is_refused(copy, dry_run):
    small_model(scale=3).save_pretrained(copy / "shards", max_shard_size="150kB")
    shutil.copytree(copy / "shards", copy / "teacher", dirs_exist_ok=True)
    with pytest.raises(ShamanQError, match=r"model\.safetensors, and .*model-00001-of"):
        quantize(copy / "teacher", copy / "new", dry_run=dry_run, **SETTINGS)
    with pytest.raises(ShamanQError, match="two sets of weights"):
        verify(copy / "model.sqpk", teacher=copy / "teacher")


def test_two_formats_of_a_checkpoint_must_hold_the_same_weights(copy, text_file):
    pickled = copy / "teacher/pytorch_model.bin"
    torch.save(small_model().state_dict(), pickled)
    quantize(copy / "teacher", copy / "run", calibration=text_file, **SETTINGS)
    torch.save(small_model(scale=3).state_dict(), pickled)
    with pytest.raises(ShamanQError, match=r"model\.safetensors, and pytorch_model\.bin"):
        quantize(copy / "teacher", copy / "new", calibration=text_file, **SETTINGS)


@pytest.mark.parametrize(("declared", "loads"), [(1, True), (0, False)])
def test_a_declared_draft_block_is_left_out_at_any_depth(copy, text_file, declared, loads):
    weights = copy / "teacher/model.safetensors"
    draft = {"model.layers.1.eh_proj.weight": torch.ones(96, 192)}
    save_file(load_file(weights) | draft, weights, {"format": "pt"})
    edit_json(copy / "teacher/config.json", num_nextn_predict_layers=declared)
    if loads:
        quantize(copy / "teacher", copy / "new", calibration=text_file, **SETTINGS)
        tiny.assert_same_tensors(copy / "run", copy / "new")
    else:
        with pytest.raises(ShamanQError, match="eh_proj"):
            quantize(copy / "teacher", copy / "new", calibration=text_file, **SETTINGS)


@pytest.mark.parametrize("in_the_same_folder", [True, False])
def test_a_forecast_does_not_stand_in_the_way_of_a_file_of_few_bits(
    copy, text_file, monkeypatch, in_the_same_folder
):
    """The two forms of layer take different amounts of text, unless the user sets them."""
    settings = dict(calibration=text_file, precision="fp32")
    forecast(copy / "teacher", copy / "forecast", **settings)
    after_saving(monkeypatch, "statistics/windows", interrupt)
    output = dict(output=copy / "forecast")
    if not in_the_same_folder:
        output = dict(output=copy / "new", reuse_statistics=copy / "forecast")
    with pytest.raises(KeyboardInterrupt):
        quantize(copy / "teacher", bits=1.4, **output, **settings)
    assert RunFolder(output["output"]).load_record().recipe["form"] != "filtered"
    assert len(list(copy.glob("forecast/**/sensitivity"))) == 1
