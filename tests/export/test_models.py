import json

import httpx2
import pytest
import torch
from huggingface_hub.errors import GatedRepoError, RepositoryNotFoundError
from transformers import AutoConfig, AutoModelForCausalLM, dynamic_module_utils

from shamanq_export.model.loading import load_model
from shamanq_export.model.origin import Origin, load_config
from shamanq_export.model.placement import place
from shamanq_export.model.structure import find_structure
from shamanq_export.model.tracing import embed, final_hidden, find_head
from shamanq_export.run.folder import RunFolder
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from tests import tiny

IDS = torch.tensor(tiny.some_ids(16))


@pytest.mark.parametrize("family", tiny.FAMILIES)
def test_replayed_blocks_equal_the_models_own_pass(family):
    """Some of these mix sliding and full attention; all have use_cache on; GPT-2 has dropout."""
    model = tiny.model_of(family)
    blocks = tiny.blocks_of(model, find_structure(model), IDS.flip(0))
    outputs = []
    hooks = [
        b.module.register_forward_hook(lambda _, __, out: outputs.append(out[0])) for b in blocks
    ]
    model(IDS[None], use_cache=False)
    for hook in hooks:
        hook.remove()
    hidden, shared = embed(model, blocks[0], IDS), {}
    for block, wanted in zip(blocks, outputs, strict=True):
        assert torch.equal(block(hidden, IDS, shared), block(hidden, IDS, shared))
        hidden = block(hidden, IDS, shared)
        torch.testing.assert_close(hidden, wanted)


def test_shared_inputs_are_found_by_watching():
    model = tiny.model_of("qwen3")
    groups = tiny.blocks_of(model, find_structure(model), IDS)[1].groups
    names = [[name.rpartition(".")[2].removesuffix("_proj") for name in group] for group in groups]
    assert names == [["q", "k", "v"], ["o"], ["gate", "up"], ["down"]]


def test_a_soft_capped_head():
    model = tiny.model_of("gemma3_text", final_logit_softcapping=3.0)
    torch.testing.assert_close(
        find_head(model)(final_hidden(model, IDS)), model(IDS[None]).logits[0]
    )


@pytest.mark.parametrize(
    ("family", "named"),
    [
        ("bert", "an encoder"),
        ("distilbert", "an encoder"),
        ("t5", "encoder-decoder"),
        ("dbrx", "experts.mlp.w1 and its like would stay dense"),
        ("gemma3n_text", "pass more than hidden states"),
        ("dory", "its head also has a logit_scale"),
    ],
)
def test_other_kinds_of_model_are_refused_by_name(export, tmp_path, family, named):
    sizes = dict(attn_config=dict(rope_theta=1e4)) if family == "dbrx" else {}
    AutoConfig.for_model(family, **sizes).save_pretrained(tmp_path)
    assert named in export("quantize", tmp_path, "--dry-run", status=1).stderr


def test_nan_weights_are_refused_before_any_work(export, tmp_path):
    model = tiny.model_of("gpt2")
    model.transformer.h[1].mlp.c_fc.weight[0, 0] = torch.nan
    tiny.save_teacher(tmp_path / "m", model)
    result = export(
        "quantize", tmp_path / "m", "-o", tmp_path / "run", "--preset", "quick", status=1
    )
    assert "h.1.mlp.c_fc.weight" in result.stderr and "NaN" in result.stderr
    assert not (tmp_path / "run").exists()


def test_remote_code_needs_its_flag(export, tmp_path):
    (tmp_path / "config.json").write_text(
        '{"model_type": "own", "auto_map": {"AutoConfig": "own.C"}}'
    )
    (tmp_path / "own.py").write_text("raise SystemExit(99)")
    assert "--trust-remote-code" in export("quantize", tmp_path, "--dry-run", status=1).stderr


OWN_CODE = """
from transformers import LlamaConfig, LlamaForCausalLM

class Config(LlamaConfig):
    model_type = "own_kind"

class Model(LlamaForCausalLM):
    config_class = Config
"""


def test_a_trusted_model_brings_its_own_code(export, tmp_path, monkeypatch):
    monkeypatch.setattr(dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "modules"))
    folder = tiny.save_teacher(tmp_path / "teacher", tiny.model_of("llama"))
    classes = {"AutoConfig": "own.Config", "AutoModelForCausalLM": "own.Model"}
    config = json.loads((folder / "config.json").read_text())
    config |= {"model_type": "own_kind", "auto_map": classes}
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "own.py").write_text(OWN_CODE)
    arguments = "-o", tmp_path / "run", "--preset", "quick", "--samples", 2, "--seq-len", 16
    assert "holds no code" in export("quantize", folder, *arguments, "--trust-remote-code").stderr
    config = read(RunFolder(tmp_path / "run").result).manifest.config
    assert config["model_type"] == "own_kind" and "auto_map" not in config


@pytest.mark.parametrize("offloaded", [False, True])
def test_a_bf16_teacher_computes_as_stock_fp32_does(tmp_path, offloaded):
    tiny.model_of("gemma3_text").bfloat16().save_pretrained(tmp_path)
    model = load_model(Origin(str(tmp_path)))
    place(model, find_structure(model).blocks, torch.device("cpu"), offloaded=offloaded)
    stock = AutoModelForCausalLM.from_pretrained(tmp_path, dtype=torch.float32)
    torch.testing.assert_close(model(IDS[None]).logits, stock(IDS[None]).logits)
    resting = model.model.layers[0].mlp.up_proj.weight.dtype
    assert resting == (torch.bfloat16 if offloaded else torch.float32)


RESPONSE = httpx2.Response(401, request=httpx2.Request("GET", "http://localhost"))


@pytest.mark.parametrize(
    ("cause", "way_out"),
    [
        (GatedRepoError("gated", response=RESPONSE), "Accept its terms"),
        (RepositoryNotFoundError("missing", response=RESPONSE), "Check the name"),
        (ConnectionError("offline"), "give a local folder"),
    ],
)
def test_hub_failures_give_the_way_out(monkeypatch, cause, way_out):
    def fail(*_, **__):
        raise OSError("could not load\nand much more") from cause

    monkeypatch.setattr(AutoConfig, "from_pretrained", fail)
    with pytest.raises(ShamanQError, match=way_out) as refusal:
        load_config(Origin("some/model"))
    assert "\n" not in str(refusal.value)
