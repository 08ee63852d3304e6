import json
import os
import re
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from transformers import AutoConfig, AutoModelForCausalLM

from shamanq_export import quantize
from shamanq_export.config.settings import Recipe
from shamanq_export.factors.admm import Factors
from shamanq_export.factors.factorized import FactorizedLinear
from shamanq_export.model.structure import find_structure
from shamanq_export.plan import machine as machines
from shamanq_export.plan.dimensions import dimensions_of
from shamanq_export.plan.memory import MemoryModel
from shamanq_runtime.machine import linux
from tests import tiny

# width, feed-forward width, blocks, heads, tied tables
QWEN3 = {
    "0.6B": (1024, 3072, 28, 16, True),
    "1.7B": (2048, 6144, 28, 16, True),
    "4B": (2560, 9728, 36, 32, True),
    "8B": (4096, 12288, 36, 32, False),
    "32B": (5120, 25600, 64, 64, False),
}


def qwen3(folder, size):
    keys = "hidden_size intermediate_size num_hidden_layers num_attention_heads tie_word_embeddings"
    shape = dict(zip(keys.split(), QWEN3[size], strict=True))
    AutoConfig.for_model("qwen3", num_key_value_heads=8, dtype="bfloat16", **shape).save_pretrained(
        folder
    )
    return folder


@pytest.mark.parametrize(
    ("size", "gpu", "gpus", "host"),
    [("1.7B", 24, 1, 32), ("4B", 80, 1, 64), ("8B", 80, 1, 64), ("32B", 80, 8, 256)],
)
def test_large_models_train_their_signs_with_nothing_offloaded(
    export, tmp_path, size, gpu, gpus, host
):
    machine = f"gpu={gpu}GB,gpus={gpus},host={host}GB"
    done = export("quantize", qwen3(tmp_path, size), "--dry-run", "--plan-for", machine, "--json")
    plan = json.loads(done.stdout)
    assert plan["placement"] in (("sharded",) if gpus > 1 else ("device", "recompute"))
    assert (plan["device"], plan["trains_signs"], plan["teacher_placement"]) == (
        "cuda",
        True,
        "beside",
    )
    # Counted here, from the shapes: the teacher in BF16, and for each sign its latent, gradient
    # and first moment in BF16. Activations and libraries come on top.
    with torch.device("meta"):
        teacher = AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(tmp_path))
    signs = sum(
        rank * sum(teacher.get_submodule(name).weight.shape) for name, rank in plan["ranks"].items()
    )
    held = (2 * teacher.num_parameters() + 6 * signs) / gpus
    assert held < 0.8e9 * gpu and "Warning" not in done.stderr
    if gpus == 1:  # a card that has just so much must hold less
        cramped = quantize(tmp_path, dry_run=True, plan_for=f"gpu={held:.0f}B,host=999GB")
        assert (cramped.placement, cramped.teacher_placement) not in {
            ("device", "beside"),
            ("recompute", "beside"),
        }
    assert (
        plan["native_engine"] and plan["estimated_run_memory_bytes"] > plan["estimated_file_bytes"]
    )


def test_a_smaller_gpu_gets_a_slower_plan_and_a_small_host_loses_the_signs(tmp_path, caplog):
    qwen3(tmp_path, "4B")
    plans = [
        quantize(tmp_path, dry_run=True, plan_for=f"gpu={gpu}GB,host=64GB")
        for gpu in (80, 44, 36, 12)
    ]
    assert [(plan.placement, plan.teacher_placement) for plan in plans] == [
        ("device", "beside"),
        ("recompute", "beside"),
        ("recompute", "recorded"),
        ("offload", "recorded"),
    ]
    assert all(plan.trains_signs for plan in plans) and not caplog.text
    seconds = [plan.estimated_seconds for plan in plans]
    assert seconds[0] < seconds[1] < seconds[3] and seconds[2] < seconds[3]
    assert not quantize(tmp_path, dry_run=True, plan_for="gpu=24GB,host=16GB").trains_signs


def test_the_budget_moves_the_time_and_neither_memory_nor_disk(tmp_path):
    qwen3(tmp_path, "1.7B")
    short, long = (
        quantize(tmp_path, dry_run=True, plan_for="gpu=24GB", tokens=n) for n in ("0.1B", 1e9)
    )
    assert 8 < long.estimated_seconds / short.estimated_seconds <= 10
    assert long.estimated_memory_bytes == short.estimated_memory_bytes
    assert long.estimated_disk_bytes == short.estimated_disk_bytes


def test_the_plan_shrinks_to_the_cap_and_then_refuses(export, tmp_path, caplog):
    qwen3(tmp_path, "0.6B")
    roomy, tight = (
        quantize(tmp_path, dry_run=True, max_memory=cap, precision="fp32")
        for cap in ("80GB", "5.5GB")
    )
    assert tight.estimated_memory_bytes <= 5.5e9 < roomy.estimated_memory_bytes <= 80e9
    assert roomy.recipe["distill_sign_rate"] > 0 == tight.recipe["distill_sign_rate"]
    assert "only the scales" in caplog.text
    tiny.tokenizer_of().save_pretrained(tmp_path)
    refusal = export("quantize", tmp_path, "-o", tmp_path / "run", "--max-memory", "1GB", status=1)
    assert "may use 1.0 GB" in refusal.stderr and not (tmp_path / "run").exists()


@pytest.mark.parametrize("kernel", [SDPBackend.MATH, SDPBackend.FLASH_ATTENTION])
def test_the_plan_counts_what_autograd_keeps_of_a_block(kernel):
    model, tokens = tiny.model_of("qwen3", max_position_embeddings=1024), 1024
    structure = find_structure(model)
    block = tiny.blocks_of(model, structure, torch.zeros(tokens, dtype=torch.long))[0]
    for name, (rows, columns) in ((n, (s.rows, s.columns)) for n, s in structure.shapes.items()):
        factors = Factors(
            torch.ones(rows, 32), torch.ones(columns, 32), torch.ones(rows), torch.ones(columns)
        )
        model.set_submodule(name, FactorizedLinear(factors, None, relative=True))
    kept = {}

    def note(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with sdpa_kernel(kernel), torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        model.requires_grad_()
        block(torch.randn(tokens, 96, requires_grad=True))
    # FP32 with grouped queries is what sends CUDA to the math kernel.
    gpu = machines.described_machine("gpu=80GB", "fp32", None)
    machine = gpu if kernel == SDPBackend.MATH else replace(gpu, device="cpu")
    dimensions = dimensions_of(
        model.config,
        structure,
        {name: layer.as_factors(32) for name, layer in structure.layers.items()},
    )
    recipe = Recipe().with_values(seq_len=tokens)
    memory = MemoryModel(model=dimensions, recipe=recipe, machine=machine, writes_text=False)
    planned = memory.saved_by_a_block()
    assert 0.95 < planned / sum(kept.values()) < 1.25


def test_the_plan_is_for_free_memory_with_a_margin_and_within_a_container(monkeypatch):
    memory = machines.psutil.virtual_memory()._replace(available=20 * 10**9)
    monkeypatch.setattr(machines.psutil, "virtual_memory", lambda: memory)
    own = machines.psutil.Process().memory_info().rss
    for in_container, free in (None, 20e9), (30 * 10**9, 20e9), (5 * 10**9, 5e9):
        monkeypatch.setattr(machines, "memory_left_under_limits", lambda left=in_container: left)
        assert machines._free_host_memory(1) == pytest.approx(free + own, rel=0.01)
    monkeypatch.setattr(machines, "_free_host_memory", lambda _: 10**10)
    cpu = torch.device("cpu")
    machine = machines.this_machine(cpu, "fp32", None, processes=2, local_processes=2)
    assert machine.device_memory == 4.5e9


@pytest.mark.parametrize("job", ["", "slurm/job_7"])
def test_the_memory_limit_of_a_container_or_of_a_job_is_read(tmp_path, job):
    (folder := tmp_path / "groups" / job).mkdir(parents=True)
    (membership := tmp_path / "cgroup").write_text(f"0::/{job}\n")
    assert linux.memory_left_in_container(tmp_path / "groups", membership) is None
    (folder / "memory.max").write_text("9000000000\n")
    (folder / "memory.current").write_text("5000000000\n")
    (folder / "memory.stat").write_text("file 1000000000\n")
    assert linux.memory_left_in_container(tmp_path / "groups", membership) == 5e9


@pytest.mark.skipif(torch.cuda.is_available(), reason="this torch can use the GPU")
def test_a_gpu_that_torch_cannot_use_gets_a_warning(teacher, tmp_path, monkeypatch, caplog):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho NVIDIA L4\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    quantize(teacher, dry_run=True, device="cpu")
    assert not caplog.text
    assert quantize(teacher, dry_run=True).device == "cpu" and "has NVIDIA L4, which" in caplog.text


def test_a_family_outside_the_native_engine_is_planned_so(tmp_path):
    tiny.config_of("opt").save_pretrained(tmp_path)
    assert not quantize(tmp_path, dry_run=True, bits=2).native_engine


def test_a_plan_for_a_machine_that_is_too_small_fails_with_both_needs(export, tmp_path):
    plan = "quantize", qwen3(tmp_path, "8B"), "--dry-run", "--plan-for", "gpu=2GB,host=4GB"
    assert re.search(r"GB of memory on cuda and .* GB on the host", export(*plan, status=1).stderr)


def test_a_70b_fits_one_24_gb_card_and_does_without_its_own_text(tmp_path, caplog):
    shape = dict(hidden_size=8192, intermediate_size=28672, num_hidden_layers=80, vocab_size=128256)
    heads = dict(num_attention_heads=64, num_key_value_heads=8, dtype="bfloat16")
    AutoConfig.for_model("llama", **shape, **heads).save_pretrained(tmp_path)
    with caplog.at_level("INFO"):
        plan = quantize(tmp_path, dry_run=True, size="24GB", plan_for="gpu=24GB,host=32GB")
    assert "the default mix does without it" in caplog.text
    assert plan.estimated_seconds_by_step["text"] == 0 < plan.estimated_memory_bytes < 21.6e9


def test_a_default_training_is_cut_to_half_a_day_and_a_given_one_is_not(
    tmp_path, caplog, monkeypatch
):
    rates = machines.Rates(fp32=2e11, bf16=9e11, bandwidth=4e10, encoding=2e6)
    monkeypatch.setattr(machines, "_measured_rates", lambda *_: rates)
    plan = partial(quantize, qwen3(tmp_path, "4B"), dry_run=True, plan_for="host=200GB")
    plan = partial(plan, precision="bf16")
    assert plan(tokens="3M").trained_tokens >= 3e6 and not caplog.text
    assert 11 * 3600 < plan().estimated_seconds_by_step["training"] <= 12 * 3600
    assert "The usual training would take" in caplog.text


def test_filtered_signs_need_one_block_on_the_device_and_set_their_own_recipe(tmp_path):
    plan = quantize(qwen3(tmp_path, "8B"), dry_run=True, bits=2.5, plan_for="gpu=16GB,host=32GB")
    assert (plan.recipe["form"], plan.recipe["seq_len"], plan.trained_tokens) == (
        "filtered",
        512,
        0,
    )
    assert plan.recipe["samples"] * 512 == 2 * 12288
    assert quantize(tmp_path, dry_run=True, bits=2.5, samples=128).recipe["samples"] == 128
