"""A dry run needs only the config, refuses what the run would, and gives advice that holds."""

import json
import random
import re
import resource

import psutil
import pytest
import torch
from click.testing import CliRunner
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoConfig

from shamanq_export import quantize
from shamanq_export.cli import main
from shamanq_export.plan import machine as machines
from shamanq_export.run import runner
from shamanq_formats import ShamanQError
from shamanq_runtime.kernels.row_counts import with_usual_rows
from shamanq_runtime.machine import linux, memory_left_under_limits
from tests import tiny

LLAMA_70B = dict(
    hidden_size=8192,
    intermediate_size=28672,
    num_hidden_layers=80,
    num_attention_heads=64,
    num_key_value_heads=8,
    vocab_size=128256,
    max_position_embeddings=131072,
)


class LargestTensor(TorchDispatchMode):
    """Fails before a real tensor of a weight's size is made."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        is_real = kwargs.get("device") is not None and kwargs["device"].type != "meta"
        if is_real and args and isinstance(args[0], list | tuple):
            assert torch.Size(args[0]).numel() < 5 * 10**7, (function, args)
        return function(*args, **kwargs)


def test_a_dry_run_of_a_huge_mixture_allocates_no_weight(tmp_path):
    AutoConfig.for_model("deepseek_v3", num_hidden_layers=5).save_pretrained(tmp_path)
    with LargestTensor():
        plan = quantize(tmp_path, dry_run=True, bits=2.5)
    assert plan.estimated_file_bytes > 7e9


@pytest.mark.parametrize("calibration", ["self", "text", ()])
def test_a_dry_run_needs_only_the_config(tmp_path, text_file, calibration):
    tiny.config_of("llama").save_pretrained(tmp_path)
    source = text_file if calibration == "text" else calibration
    assert quantize(tmp_path, dry_run=True, calibration=source).bpw == pytest.approx(1, abs=0.1)


def test_a_run_that_trains_nothing_plans_no_training(tmp_path):
    tiny.config_of("llama").save_pretrained(tmp_path)
    plan = quantize(tmp_path, dry_run=True, bits=3)
    assert plan.trained_tokens == 0 and "training" not in plan.estimated_seconds_by_step


@pytest.mark.parametrize(
    "flags", ["--plan-for gpu=80GB,host=64GB", "--plan-for gpu=80GB,host=24GB --tokens 20M"]
)
def test_every_piece_of_advice_is_accepted(export, tmp_path, flags):
    AutoConfig.for_model("llama", **LLAMA_70B).save_pretrained(tmp_path)
    command = f"quantize {tmp_path} --dry-run {flags}"
    said = CliRunner().invoke(main, command.split(), catch_exceptions=False).stderr
    advice = re.findall(r"(?: --[a-z-]+ \d+(?:\.\d+)?\w*)+", said)
    assert advice and not re.search(r"--tokens(?! \d)", said)
    for more_flags in advice:
        export(*command.split(), *more_flags.split())


class AcceptedError(Exception):
    """The run has passed every check, and is about to work."""


def drawn_request(draw, text_files):
    choices = dict(
        preset=["default", "default", "quick", "paper"],
        calibration=["self", *text_files],
        seq_len=[None, 16, 32, 32, 999],
        samples=[None, 2, 6],
        tokens=[None, None, 0, 500, "1000000M"],
        table_bits=[None, None, None, 3, 9],
        max_memory=[None, None, None, "1MB", "1GB", "50GB"],
    )
    request = {name: draw.choice(values) for name, values in choices.items()}
    budgets = [{"bits": bits} for bits in (0.01, 0.8, 1, 1.6, 2.5, 4, 20)]
    budgets += [{"size": size} for size in ("1kB", "70kB", "120kB", "200kB", "9MB")]
    request |= draw.choice(budgets)
    return {name: value for name, value in request.items() if value is not None}


def test_a_dry_run_and_the_run_agree_on_what_they_refuse(tmp_path, text_file, monkeypatch, caplog):
    def accept(*_, **__):
        raise AcceptedError

    def verdict(*given, **options):
        caplog.clear()
        try:
            quantize(*given, **options)
        except ShamanQError as error:
            return str(error), caplog.messages
        except AcceptedError:
            pass
        return None, caplog.messages

    monkeypatch.setattr(runner, "_announce", accept)
    teachers = [
        tiny.save_teacher(tmp_path / family, tiny.model_of(family), tiny.TEMPLATE)
        for family in ("llama", "mixtral", "opt")
    ]
    (tmp_path / "short.txt").write_text("Too short.")
    text_files = text_file, text_file, text_file, tmp_path / "short.txt", tmp_path / "none.txt"
    draw = random.Random(0)
    refusals = []
    for number in range(60):
        free = draw.choice([10**8, 10**9, 10**10, 10**10, 10**11])
        monkeypatch.setattr(machines, "_free_host_memory", lambda _, free=free: free)
        teacher = draw.choice(teachers)
        request = drawn_request(draw, text_files)
        output = text_file if draw.random() < 0.05 else tmp_path / f"run-{number}"
        planned = verdict(teacher, output, dry_run=True, **request)
        assert output == text_file or not output.exists()
        assert planned == verdict(teacher, output, **request), (free, teacher.name, request)
        refusals.append(planned[0] and re.sub(r"[\d/]\S*", "", planned[0])[:20])
    assert refusals.count(None) >= 8 and len(set(refusals)) >= 8


@pytest.mark.parametrize("name", ["memory.max", "memory.high"])
def test_the_limit_of_the_jobs_own_control_group_counts(tmp_path, name):
    job = tmp_path / "system.slice/job_7"
    job.mkdir(parents=True)
    (tmp_path / "cgroup").write_text("0::/system.slice/job_7/step_0\n")
    (job / name).write_text("1000000000\n")
    (job / "memory.current").write_text("200000000\n")
    assert linux.memory_left_in_container(tmp_path, tmp_path / "cgroup") == 8e8


def test_a_limit_from_ulimit_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**8
    limits = {resource.RLIMIT_AS: limit}
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limits.get(kind, unlimited),) * 2)
    assert memory_left_under_limits() == pytest.approx(10**8, rel=0.2)


def test_the_experts_of_a_mixture_need_few_kernels():
    """Each shape of a BF16 product keeps a kernel in memory, which no plan could count."""
    tokens = torch.ones(1024, 2)
    padded = [with_usual_rows(tokens[:count], torch.bfloat16) for count in range(1, 1025)]
    assert len({len(rows) for rows in padded}) <= 20
    for count, rows in enumerate(padded, 1):
        assert rows.sum() == 2 * count and len(rows) <= 1.25 * count + 15


def test_a_dry_run_names_a_generation_config_that_would_not_load(tmp_path):
    tiny.config_of("llama").save_pretrained(tmp_path)
    (tmp_path / "generation_config.json").write_text(json.dumps({"temperature": "hot"}))
    with pytest.raises(ShamanQError, match=r"would not load: .*temperature"):
        quantize(tmp_path, dry_run=True)
