"""Everything to run on a first GPU, in under eight minutes and with no network.

It runs the kernels' tests, quantizes and tunes a tiny model in BF16, times training at Qwen3-0.6B's
shape, and times decode at three shapes against the card's copy rate and against BF16. Weights are
random. A part that fails is reported, and the others still run. With TRITON_INTERPRET=1 the same
code runs on tiny shapes, and prints no speeds.
"""

import gc
import statistics
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import torch
import triton
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

import shamanq_export
from shamanq_export.models.teacher import silence_transformers, tokenizer_assets
from shamanq_export.runs.folder import RunFolder
from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line
from shamanq_formats.reader import read
from shamanq_formats.writer import write
from shamanq_runtime.benchmark import bytes_per_token, time_decode, time_prefill
from shamanq_runtime.engines.gpu.device import Device
from shamanq_runtime.engines.gpu.engine import GpuEngine
from shamanq_runtime.engines.gpu.graphs import captured
from shamanq_runtime.engines.protocol import Engine
from shamanq_runtime.engines.torch.static_engine import StaticEngine
from tools.synthetic_model import byte_tokenizer, synthesize

# Qwen3's hidden and inner widths, blocks, heads, KV heads, head size and vocabulary
SHAPES = {
    "0.6B": (1024, 3072, 28, 16, 8, 128, 151936),
    "4B": (2560, 9728, 36, 32, 8, 128, 151936),
    "8B": (4096, 12288, 36, 32, 8, 128, 151936),
}
_TINY = 128, 128, 1, 2, 1, 64, 300
_PARTS = ("tests", "quantize", "training", "decode")
_TESTS = [
    "tests/runtime/test_triton_kernels.py",
    *(f"tests/runtime/test_gpu_engine.py::test_{name}" for name in (
        "a_prompt_and_a_batch_of_three_lengths_give_the_references_logits[qwen3_moe]",
        "generate_gives_the_references_tokens_and_no_logits_come_back",
        "the_devices_sampler_draws_what_the_hosts_does",
    )),
]  # fmt: skip
_TEST_SECONDS = 180  # most of it is compiling
_ROUNDS = 3

Rows = Iterator[tuple[str, str]]


def config_of(shape: tuple[int, ...]) -> Any:
    keys = "hidden_size intermediate_size num_hidden_layers num_attention_heads"
    keys += " num_key_value_heads head_dim vocab_size"
    sizes = dict(zip(keys.split(), shape, strict=True))
    return AutoConfig.for_model("qwen3", tie_word_embeddings=shape != SHAPES["8B"], **sizes)


@dataclass(frozen=True, slots=True)
class Bench:
    on: Device
    folder: Path

    @property
    def is_real(self) -> bool:
        return self.on.device.type == "cuda"

    def timed(self, figures: str) -> str:
        return figures if self.is_real else "ran in the interpreter, not timed"

    def tests(self) -> Rows:
        command = [sys.executable, "-m", "pytest", "-q", "--tb=short", *_TESTS]
        root = Path(__file__).parents[1]
        done = subprocess.run(
            command, cwd=root, capture_output=True, text=True, timeout=_TEST_SECONDS
        )
        if done.returncode:
            click.echo(done.stdout + done.stderr, err=True)
            raise ShamanQError(done.stdout.strip().rpartition("\n")[2])
        yield "the kernels' tests", done.stdout.strip().rpartition("\n")[2]

    def quantize(self) -> Rows:
        teacher, run = self._teacher(_TINY, "tiny"), self.folder / "run"
        given: dict[str, Any] = self._settings() | {
            "samples": 4,
            "seq_len": 32,
            "admm_iterations": 6,
        }
        first = shamanq_export.quantize(teacher, run, preset="quick", bits=2.6, **given)
        second = shamanq_export.tune(run, self.folder / "tuned", tokens=512, **self._settings())
        kls = f"held-out KL {first.held_out_kl:.4f}, then {second.held_out_kl:.4f}"
        yield f"a tiny quantize and tune on {first.device}, in BF16", kls

    def training(self) -> Rows:
        shape, length = (SHAPES["0.6B"], 2048) if self.is_real else (_TINY, 32)
        teacher, run = self._teacher(shape, "teacher"), self.folder / "trained"
        given: dict[str, Any] = {
            "samples": 4,
            "seq_len": length,
            "tokens": (40 if self.is_real else 8) * length,
            "evaluations": 1,
        }
        given |= self._settings()
        shamanq_export.tune(self._file(shape, teacher), run, teacher=teacher, **given)
        points = [
            point for point in (RunFolder(run).record().history or {})["points"] if "loss" in point
        ]
        first, last = points[len(points) // 4], points[-1]
        rate = (last["tokens"] - first["tokens"]) / max(last["seconds"] - first["seconds"], 0.1)
        yield "training at 0.6B's shape, teacher included", self.timed(f"{rate:,.0f} tokens/s")

    def decode(self) -> Rows:
        copy_rate = self._copy_rate()
        yield "copy, read and written", self.timed(f"{copy_rate / 1e9:,.0f} GB/s")
        for name, shape in SHAPES.items() if self.is_real else [("tiny", _TINY)]:
            file, config = read(self._file(shape)), config_of(shape)
            ours = GpuEngine(file, self.on, 512)
            one, eight = (
                self._decode_rate(ours, shape[-1], count) for count in (1, 8 if self.is_real else 2)
            )
            prompt = [0] * (512 if self.is_real else 9)
            prefill = max(time_prefill(ours, prompt) for _ in range(1 + self.is_real))
            share = one * bytes_per_token(file) / copy_rate
            yield (
                f"{name}: decode",
                self.timed(f"{one:,.0f} tokens/s, {share:.0%} of the copy rate"),
            )
            yield f"{name}: decode of 8 sequences", self.timed(f"{eight:,.0f} tokens/s")
            yield f"{name}: prefill", self.timed(f"{prefill:,.0f} tokens/s")
            del ours
            yield f"{name}: BF16 in transformers, as a graph", self._beside_bf16(config, one)

    def _beside_bf16(self, config: Any, ours: float) -> str:
        gc.collect()
        try:
            with self.on.device:
                dense = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()
            rate = self._decode_rate(StaticEngine(dense, "", 512), config.vocab_size, 1)
        except torch.OutOfMemoryError:
            return "does not fit this card"
        return self.timed(f"{rate:,.0f} tokens/s; ours is {ours / rate:.1f} times that")

    def _decode_rate(self, engine: Engine, rows: int, sequences: int) -> float:
        run = partial(time_decode, engine, [engine.new_cache() for _ in range(sequences)])
        first = run(1, rows)  # it compiles and captures
        return statistics.median(run(128, rows) for _ in range(_ROUNDS)) if self.is_real else first

    def _copy_rate(self) -> float:
        size = 1 << (29 if self.is_real else 10)
        source, target = torch.zeros(2, size, dtype=torch.uint8, device=self.on.device)
        copy, seconds = captured(lambda: target.copy_(source), self.on.device), []
        for _ in range(10):
            started = time.perf_counter()
            int([copy() for _ in range(10)][-1][0])  # which waits for the device
            seconds.append((time.perf_counter() - started) / 10)
        return 2 * size / min(seconds)

    def _settings(self) -> dict[str, Any]:
        text = self.folder / "text.txt"
        text.write_text(
            " ".join(str(n * 7919 % 10007) for n in range(40000 if self.is_real else 400))
        )
        given = {"calibration": text, "held_out_samples": 1}
        return given | {"device": self.on.device.type, "precision": "bf16"}

    def _teacher(self, shape: tuple[int, ...], name: str) -> Path:
        with self.on.device:
            model = AutoModelForCausalLM.from_config(config_of(shape), dtype=torch.bfloat16)
        model.save_pretrained(self.folder / name)
        _tokenizer().save_pretrained(self.folder / name)
        return self.folder / name

    def _file(self, shape: tuple[int, ...], teacher: Path | None = None) -> Path:
        manifest, tensors, assets = synthesize(config_of(shape))
        path = self.folder / f"{shape[0]}-{bool(teacher)}.sqpk"
        write(path, manifest, tensors, tokenizer_assets(_tokenizer()) if teacher else assets)
        return path


def _tokenizer() -> Any:
    return PreTrainedTokenizerFast(tokenizer_object=byte_tokenizer(256))


def _report(part: Callable[[], Rows]) -> bool:
    try:
        for what, result in part():
            click.echo(f"| {what} | {result} |")
    except Exception as error:  # a first contact can fail in any way, and the rest is still wanted
        traceback.print_exc()
        click.echo(f"| {part.__name__} | FAILED: {first_line(error)} |")
        return False
    return True


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
def main(parts: tuple[str, ...]) -> None:
    try:
        on = Device.here()
    except ShamanQError as error:
        raise click.ClickException(str(error)) from error
    silence_transformers()
    click.echo(
        f"| {on.target}; torch {torch.__version__}, Triton {triton.__version__} | |\n|---|---|"
    )
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(on, Path(folder))
        if not all([_report(getattr(bench, part)) for part in parts or _PARTS]):  # noqa: C419
            sys.exit(1)


if __name__ == "__main__":
    main()
