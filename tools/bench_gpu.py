"""Everything to run on a GPU, with no network, in parts that are sized for under eight minutes.

Without PARTS, all run, the most valuable first. Weights are random. Each result is printed, and
added to --output, as it comes; a part that fails is reported, and the others still run. With
TRITON_INTERPRET=1 the same code runs on tiny shapes, and prints no speeds.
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
from typing import Any, TextIO

import click
import torch
import transformers
import triton
from packaging.version import Version
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

import shamanq_export
from shamanq_export.model.origin import silence_transformers
from shamanq_export.model.tokenizer import tokenizer_assets
from shamanq_export.run.folder import RunFolder
from shamanq_export.trellis.encoder import encoding_rate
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
    "8B": (4096, 12288, 36, 32, 8, 128, 151936),
}
_TINY = 128, 128, 1, 2, 1, 64, 300
_PARTS = ("tests", "8B", "encoder", "quantize", "0.6B", "8B-factors", "training")
_TESTS = [
    "tests/runtime/test_triton_kernels.py",
    "tests/runtime/test_gpu_engine.py",
    "-k",
    "qwen3_5_text or neighbours or sampler or awkward or both or table_as_head or int32",
]
_TEST_SECONDS = 450  # most of it is compiling
_OLDEST_TRANSFORMERS = "5.27"  # before it, the BF16 baseline is wrong and raises no error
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
        command = [sys.executable, "-m", "pytest", "-q", "-oaddopts=", "--tb=short", *_TESTS]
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
        shamanq_export.tune(self._file(shape, 1.0, teacher), run, teacher=teacher, **given)
        points = [
            point
            for point in (RunFolder(run).load_record().history or {})["points"]
            if "loss" in point
        ]
        first, last = points[len(points) // 4], points[-1]
        rate = (last["tokens"] - first["tokens"]) / max(last["seconds"] - first["seconds"], 0.1)
        yield "training at 0.6B's shape, teacher included", self.timed(f"{rate:,.0f} tokens/s")

    def encoder(self) -> Rows:
        rate = encoding_rate(self.on.device)
        yield "the encoder, as the planner measures it", self.timed(f"{rate:,.0f} weights/s")

    def speeds(self, size: str, bits: float) -> Rows:
        shape, name = SHAPES[size] if self.is_real else _TINY, f"{size} at {bits:g} bits"
        prompt, copy_rate = [0] * (2048 if self.is_real else 9), self._copy_rate()
        yield "copy, read and written", self.timed(f"{copy_rate / 1e9:,.0f} GB/s")
        file = read(self._file(shape, bits))
        ours = GpuEngine(file, self.on, len(prompt))
        decode = self._decode_rate(ours, shape[-1], 1)
        share = f"{decode * bytes_per_token(file) / copy_rate:.0%} of the copy rate"
        yield f"{name}: decode", self.timed(f"{decode:,.0f} tokens/s, {share}")
        prefill = self._prefill_rate(ours, prompt)
        yield f"{name}: prefill", self.timed(f"{prefill:,.0f} tokens/s")
        yield f"{size} in BF16", self._beside_bf16(config_of(shape), prompt, decode, prefill)
        together = self._decode_rate(ours, shape[-1], 8 if self.is_real else 2)
        yield f"{name}: decode of 8 sequences", self.timed(f"{together:,.0f} tokens/s")

    def _beside_bf16(self, config: Any, prompt: list[int], decode: float, prefill: float) -> str:
        """Time transformers' own model, with its decode step as a graph."""
        gc.collect()
        try:
            with self.on.device:
                dense = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()
            engine = StaticEngine(dense, "", len(prompt))
            theirs = (
                self._decode_rate(engine, config.vocab_size, 1),
                self._prefill_rate(engine, prompt),
            )
        except torch.OutOfMemoryError:
            return "does not fit this card"
        pairs = zip(("decode", "prefill"), (decode, prefill), theirs, strict=True)
        return self.timed(
            "; ".join(f"{phase} {b:,.0f} tokens/s, ours {a / b:.2f} ×" for phase, a, b in pairs)
        )

    def _prefill_rate(self, engine: Engine, prompt: list[int]) -> float:
        rates = [time_prefill(engine, prompt) for _ in range(1 + _ROUNDS * self.is_real)]
        return statistics.median(rates[self.is_real :])  # the first compiles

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

    def _file(self, shape: tuple[int, ...], bits: float, teacher: Path | None = None) -> Path:
        manifest, tensors, assets = synthesize(config_of(shape), bits, max(bits, 1.6))
        path = self.folder / f"{shape[0]}-{bits}-{bool(teacher)}.sqpk"
        write(path, manifest, tensors, tokenizer_assets(_tokenizer()) if teacher else assets)
        return path


def _tokenizer() -> Any:
    return PreTrainedTokenizerFast(tokenizer_object=byte_tokenizer(256))


def _report(name: str, part: Callable[[], Rows], say: Callable[[str], None]) -> bool:
    try:
        for what, result in part():
            say(f"| {what} | {result} |")
    except Exception as error:  # new hardware can fail in any way, and the rest is still wanted
        traceback.print_exc()
        say(f"| {name} | FAILED: {first_line(error)} |")
        return False
    return True


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(_PARTS))
@click.option("--output", type=click.File("a", encoding="utf-8"))
def main(parts: tuple[str, ...], output: TextIO | None) -> None:
    def say(line: str) -> None:
        for file in (None, output) if output else (None,):
            click.echo(line, file)

    if Version(transformers.__version__) < Version(_OLDEST_TRANSFORMERS):
        raise click.ClickException(
            f"transformers {transformers.__version__} would give a wrong baseline. Install "
            f"{_OLDEST_TRANSFORMERS} or later, or start through tools/offline.sh."
        )
    try:
        on = Device.here()
    except ShamanQError as error:
        raise click.ClickException(str(error)) from error
    silence_transformers()
    say(f"| {on.target}; torch {torch.__version__}, Triton {triton.__version__} | |\n|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(on, Path(folder))
        timings = {"8B": ("8B", 2.5), "0.6B": ("0.6B", 2.5), "8B-factors": ("8B", 1.0)}
        jobs = {name: partial(bench.speeds, *timing) for name, timing in timings.items()}
        passed = [
            _report(name, jobs.get(name) or getattr(bench, name), say) for name in parts or _PARTS
        ]
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
