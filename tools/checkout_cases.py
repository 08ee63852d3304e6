"""The cases of `tools.compare_checkouts`, which runs this file once on each checkout's packages.

So it may use only the public functions, and the few modules that every checkout has.
"""

import hashlib
import json
import logging
import random
import shutil
import sys
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from safetensors.torch import load_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

import shamanq_export
import shamanq_runtime
from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.protocol import Backend
from shamanq_runtime.engines.selection import open_engine

RESULTS = "results.json"

_END, _END_ID = "<|end|>", 256
_TEMPLATE = (
    "{% for m in messages %}{{ m.role }}: {{ m.content }}<|end|>{% endfor %}"
    "{% if add_generation_prompt %}assistant: {% endif %}"
)
_LLAMA: dict[str, Any] = {
    "hidden_size": 192,
    "intermediate_size": 300,
    "num_hidden_layers": 2,
    "num_attention_heads": 6,
    "num_key_value_heads": 2,
    "max_position_embeddings": 256,
}
_TEACHERS: dict[str, dict[str, Any]] = {
    "gpt2": {"n_embd": 96, "n_layer": 3, "n_head": 4, "n_positions": 256},
    "llama": _LLAMA,
    "mixtral": _LLAMA | {"intermediate_size": 128, "num_local_experts": 4},
    # The native engine lacks this family, so it runs through transformers.
    "gpt_neox": _LLAMA,
    # Its later blocks read the keys and values of earlier ones.
    "gemma4_text": _LLAMA
    | {"num_hidden_layers": 4, "num_kv_shared_layers": 2, "intermediate_size": 128}
    | {"layer_types": ["sliding_attention", "full_attention"] * 2, "sliding_window": 4}
    | {"head_dim": 16, "global_head_dim": 40, "hidden_size_per_layer_input": 32}
    | {"vocab_size_per_layer_input": 300},
}
_LARGE_CONFIGS: dict[str, dict[str, Any]] = {
    "qwen3": {"hidden_size": 4096, "intermediate_size": 12288, "num_key_value_heads": 8},
    "qwen3_moe": {"num_hidden_layers": 8},
}

_SMALL: dict[str, Any] = {"samples": 6, "seq_len": 32, "held_out_samples": 2, "precision": "fp32"}
_SHORT_FIT = _SMALL | {"admm_iterations": 4, "block_epochs": 1, "evaluations": 2}
_SHORT_PAPER = _SHORT_FIT | {"fp_epochs": 1, "distill_epochs": 1, "probe_iterations": 2}
_PROMPT = [5, 250, 17, 99, 3, 41, 200, 8, 77, 120, 64]


def write_inputs(folder: Path, golden: Path) -> None:
    """Write the teachers and the text that both checkouts read."""
    shutil.copytree(golden, folder / "golden")
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    backend = Tokenizer(models.BPE({token: index for index, token in enumerate(alphabet)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    backend.add_special_tokens([_END])
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token=_END, eos_token=_END, chat_template=_TEMPLATE
    )
    transformers.logging.disable_progress_bar()
    tokens = {"vocab_size": 300, "bos_token_id": _END_ID, "eos_token_id": _END_ID}
    for family, sizes in _TEACHERS.items():
        torch.manual_seed(0)
        config = transformers.AutoConfig.for_model(family, initializer_range=0.1, **tokens, **sizes)
        transformers.AutoModelForCausalLM.from_config(config).save_pretrained(folder / family)
        tokenizer.save_pretrained(folder / family)
    for family, sizes in _LARGE_CONFIGS.items():
        config = transformers.AutoConfig.for_model(family, dtype="bfloat16", **sizes)
        config.save_pretrained(folder / f"large-{family}")
    words = ["the", "a", "small", "river", "town", "model", "runs", "under", "seven", "blue"]
    (folder / "text.txt").write_text(" ".join(random.Random(0).choices(words, k=900)))


class Case:
    """One case's commands, which note what they compute."""

    def __init__(self, name: str, inputs: Path) -> None:
        self.inputs = inputs
        self.text = inputs / "text.txt"
        self.folder = Path(name)
        self.results: dict[str, Any] = {}

    def note(self, key: str, value: Any) -> None:
        """Keep each number or text within `value` under a key of its own."""
        if isinstance(value, list | tuple):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            for name, part in value.items():
                self.note(f"{key}/{name}", part)
        elif isinstance(value, np.ndarray):
            self.results[f"{self.folder}/{key}"] = hashlib.sha256(value.tobytes()).hexdigest()[:16]
        else:
            self.results[f"{self.folder}/{key}"] = value

    def quantize(self, family: str, run: str = "run", /, **settings: Any) -> None:
        settings = {"calibration": self.text} | settings
        result = shamanq_export.quantize(self.inputs / family, self.folder / run, **settings)
        self.note_run(run, result)

    def note_run(self, run: str, result: Any) -> None:
        figures = ("bpw", "ranks", "recipe", "held_out_kl", "trained_tokens", "calibration_sha256")
        self.note(run, {name: getattr(result, name) for name in figures})
        for path in sorted((self.folder / run).rglob("*.safetensors")):
            for name, tensor in load_file(path).items():
                stored = tensor.flatten().view(torch.uint8).numpy()
                self.note(f"{path.relative_to(self.folder)}/{name}", stored)
        self.pack(run)

    def pack(self, run: str, table_bits: float | None = None) -> None:
        path = self.folder / (f"{run}-{table_bits}.sqpk" if table_bits else f"{run}.sqpk")
        card = path.with_suffix(".md")
        shamanq_export.pack(self.folder / run, path, table_bits=table_bits, model_card=card)
        file = read(path)
        self.note(path.name, dict(file.tensors))
        self.note(f"{path.name}/manifest", json.loads(json.dumps(asdict(file.manifest))))
        self.note(card.name, card.read_text())
        self.run_engines(path, "cpu", "reference")

    def run_engines(self, path: Path, *backends: Backend) -> None:
        for backend in backends:
            cursor = Cursor(open_engine(read(path), backend, 1, 16))
            prefill = cursor.forward(_PROMPT, 0, len(_PROMPT))
            decode = cursor.forward([7], len(_PROMPT))
            self.note(f"{path.name}/{backend}", {"prefill": prefill, "decode": decode})
        with shamanq_runtime.load(path) as model:
            greedy = model.generate(_PROMPT, max_tokens=12, temperature=0)
            sampled = model.generate(_PROMPT, max_tokens=12, seed=1)
        self.note(f"{path.name}/tokens", [str(greedy.token_ids), str(sampled.token_ids)])


def _filtered_by_bits(case: Case) -> None:
    case.quantize("llama", bits=2.5, **_SMALL)
    case.pack("run", table_bits=16)
    case.run_engines(case.folder / "run.sqpk", "triton")
    case.quantize("gpt_neox", "other-family", bits=3, **_SMALL)
    case.quantize("gemma4_text", "shared-cache", bits=3, **_SMALL | {"precision": "bf16"})


def _filtered_by_size(case: Case) -> None:
    settings = _SMALL | {"calibration": [f"{case.text}@2", "self"], "precision": "bf16"}
    case.quantize("llama", size="300kB", **settings)
    case.pack("run", table_bits=3)
    case.quantize("llama", "reused", size="360kB", reuse_statistics=case.folder / "run", **settings)
    case.quantize("gpt2", "trained", size="200kB", tokens=300, **settings)


def _factors(case: Case) -> None:
    case.quantize("gpt2", bits=1.2, varied_windows=6, distill_vocabulary=64, **_SHORT_FIT)
    case.run_engines(case.folder / "run.sqpk", "triton")
    synthetic = _SHORT_FIT | {"calibration": [case.text, "self"], "precision": "bf16"}
    case.quantize("llama", "budget", size="190kB", tokens=700, distill_batch=2, **synthetic)
    case.quantize("gemma4_text", "shared-cache", preset="quick", bits=1.5, **_SHORT_FIT)
    case.quantize("gpt2", "laptop", preset="laptop", bits=1.5, tokens=0, fp_epochs=1, **_SHORT_FIT)


def _both_forms(case: Case) -> None:
    case.quantize("llama", bits=1.7, varied_windows=2, **_SHORT_FIT)
    case.quantize("gpt2", "tuned-blocks", bits=3, **_SHORT_FIT)


def _paper(case: Case) -> None:
    case.quantize("gpt2", preset="paper", bits=1.5, **_SHORT_PAPER)
    ablation = {"curvature": "nkp", "fresh_input": False, "layer_epochs": "by_role"}
    case.quantize("llama", "nkp", preset="paper", ranks="uniform", **_SHORT_PAPER | ablation)


def _nanoquant(case: Case) -> None:
    case.quantize("llama", preset="nanoquant", **_SHORT_PAPER)


def _mixture(case: Case) -> None:
    case.quantize("mixtral", size="420kB", **_SMALL)
    case.quantize("mixtral", "factors", bits=1.2, varied_windows=2, **_SHORT_FIT)
    case.quantize("mixtral", "probed", preset="paper", refreshes=1, **_SHORT_PAPER)


def _forecast(case: Case) -> None:
    for family in ("gpt2", "mixtral"):
        teacher = case.inputs / family
        run = case.folder / family
        forecast = shamanq_export.forecast(teacher, run, calibration=case.text, **_SMALL)
        case.note(f"{family}-forecast", asdict(forecast))
        case.quantize(family, family, max_kl=forecast.sizes[4].kl, **_SMALL)


def _tune(case: Case) -> None:
    case.quantize("gpt2", "factors", preset="quick", bits=1.5, **_SHORT_FIT)
    case.quantize("gpt2", "filtered", size="200kB", **_SMALL)
    for start in ("factors", "factors.sqpk", "filtered", "filtered.sqpk"):
        run = f"tuned-{start.replace('.', '-')}"
        result = shamanq_export.tune(
            case.folder / start,
            case.folder / run,
            teacher=case.inputs / "gpt2",
            calibration=case.text,
            tokens=400,
            precision="fp32",
        )
        case.note_run(run, result)


def _verify(case: Case) -> None:
    case.quantize("llama", bits=3, **_SMALL)
    prompts = case.folder / "prompts.txt"
    prompts.write_text("Why?\nWhere does the river run?\n")
    for text in (case.text, None):
        scores = shamanq_export.verify(
            case.folder / "run.sqpk",
            teacher=case.inputs / "llama",
            text=text,
            seq_len=32,
            windows=3,
            prompts=prompts,
        )
        case.note("on-text" if text else "on-samples", asdict(scores))


def _earlier_releases(case: Case) -> None:
    golden = case.inputs / "golden"
    for path in sorted(golden.glob("*.sqpk")):
        if path.name != "v4.sqpk":  # the other checkout may be too old to open it
            case.run_engines(path, "cpu", "reference")
    for version in (1, 2, 3):
        shutil.copytree(golden / f"run-v{version}", case.folder / f"run-v{version}")
        case.pack(f"run-v{version}")
    settings = {"preset": "quick", "samples": 3, "seq_len": 16, "admm_iterations": 6}
    settings |= {"curvature": "diagonal", "calibration": golden / "stopped-v1" / "text.txt"}
    stopped: dict[str, dict[str, Any]] = {
        "stopped-v1/in-a-block": {"bits": 2.0, "varied_windows": 2},
        "stopped-v1/in-training": {"bits": 2.0, "varied_windows": 2},
        "stopped-v2/in-a-block": {"size": "75kB", "held_out_samples": 1},
    }
    for name, command in stopped.items():
        run = name.replace("/", "-")
        shutil.copytree(golden / name, case.folder / run)
        case.quantize("golden/stopped-v1/teacher", run, precision="fp32", **settings | command)


def _plans(case: Case) -> None:
    """Only a machine that is described, and not measured, gives the same plan every time."""
    requests: list[dict[str, Any]] = [
        {"bits": 2.5},
        {"size": "4GB", "tokens": "1M"},
        {"bits": 1},
        {"bits": 1.7, "tokens": 0},
        {"preset": "quick"},
        {"preset": "paper"},
        {"preset": "nanoquant", "precision": "fp32"},
    ]
    machines = ("gpu=12GB,host=256GB", "gpu=80GB,host=256GB", "gpu=40GB,gpus=4,host=512GB")
    for family in _LARGE_CONFIGS:
        plan = partial(shamanq_export.quantize, case.inputs / f"large-{family}", dry_run=True)
        for request in requests:
            for machine in machines:
                try:
                    figures = asdict(plan(plan_for=machine, **request))
                except ShamanQError:
                    figures = {"refused": True}
                figures.pop("estimated_seconds_by_step", None)  # steps may be split or renamed
                case.note(f"{family}/{request}/{machine}", figures)


CASES: dict[str, Callable[[Case], None]] = {
    "filtered-by-bits": _filtered_by_bits,
    "filtered-by-size": _filtered_by_size,
    "factors": _factors,
    "both-forms": _both_forms,
    "paper": _paper,
    "nanoquant": _nanoquant,
    "mixture": _mixture,
    "forecast": _forecast,
    "tune": _tune,
    "verify": _verify,
    "earlier-releases": _earlier_releases,
    "plans": _plans,
}


def main(checkout: Path, inputs: Path, names: list[str]) -> None:
    for package in (shamanq_export, shamanq_runtime):
        if not Path(str(package.__file__)).is_relative_to(checkout):
            sys.exit(f"{package.__name__} was imported from {package.__file__}, not {checkout}.")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    logging.getLogger("shamanq").setLevel(logging.ERROR)
    results: dict[str, Any] = {}
    for name in names:
        case = Case(name, inputs)
        CASES[name](case)
        results |= case.results
    Path(RESULTS).write_text(json.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
