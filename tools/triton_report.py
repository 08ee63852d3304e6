"""Compile the Triton kernels for GPUs that are not here, and report what the compiler made.

Our own engine makes the launches, on one block of real shapes, so each kernel is specialized as it
would be in use. A decode launch's instructions are counted over all of its programs and threads.
"""

import json
import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
import torch
import triton
from transformers import AutoConfig
from triton.backends.compiler import GPUTarget

from shamanq_export.trellis.codes import taps_by_rate
from shamanq_formats.reader import PackedFile, read
from shamanq_formats.writer import write
from shamanq_runtime.engines.gpu.device import Device
from shamanq_runtime.engines.gpu.engine import GpuEngine
from shamanq_runtime.engines.protocol import Span
from shamanq_runtime.kernels.trellis import MOST_SIGNS, Tiles, trellis_of
from shamanq_runtime.kernels.triton import (
    attention,
    decode,
    delta_net,
    expand,
    finish,
    layout,
    prepare,
    rows,
    sampling,
    viterbi,
)
from shamanq_runtime.kernels.triton.common import ABSENT
from tools.sass import Binary
from tools.synthetic_model import synthesize

TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), torch.float32),
    **{f"sm_{n}": (GPUTarget("cuda", n, 32), torch.bfloat16) for n in (80, 89, 90, 120)},
    "gfx942": (GPUTarget("hip", "gfx942", 64), torch.bfloat16),
}
KERNELS = [
    kernel
    for module in (prepare, decode, expand, finish, attention, delta_net, rows, sampling, viterbi)
    for name, kernel in vars(module).items()
    if name.endswith("_kernel")
]
_QWEN3_8B = {"model_type": "qwen3", "hidden_size": 4096, "intermediate_size": 12288}
_QWEN3_8B |= {"num_attention_heads": 32, "num_key_value_heads": 8, "head_dim": 128}
_HYBRID = {"model_type": "qwen3_5_moe_text", "num_experts": 16}  # else as Qwen3.5-35B-A3B
_HYBRID |= {"layer_types": ["linear_attention", "full_attention"]}
MODELS: dict[str, tuple[dict[str, Any], float, int]] = {  # a config, the bits and the stages
    "filtered": (_QWEN3_8B, 2.5, 0),
    "factors": (_QWEN3_8B, 1.0, 0),
    "hybrid": (_HYBRID, 2.5, 0),
    "stacks": ({"model_type": "gpt2", "bos_token_id": 0, "eos_token_id": 0}, 2.0, 2),
}
_NARROW_PRODUCT = re.compile(r"arith\.muli (%[\w.$#-]+), (%[\w.$#-]+).* : (?:tensor<[\dx]+)?i32\b")
_MMA_LAYOUT = re.compile(r"mma\.sync.*-> tensor<128xi32, (#\w+)>")
_BY_LANE = "#ttg.blocked<{sizePerThread = [1], threadsPerWarp = [32], warpsPerCTA = [4],"
_CONSTANT = re.compile(r"(%[\w.$-]+) = arith\.constant")


@dataclass(frozen=True, slots=True)
class Compiled:
    name: str
    shared_bytes: int
    int32_products: int  # of two values that are known only when it runs, which could overflow
    keeps_lanes: bool  # thread i holds element i of each `mma`'s operands, as the assembly needs
    registers: int | None = None
    spilled_bytes: int | None = None
    waits_first: bool | None = None


@dataclass(frozen=True, slots=True)
class DecodeLaunch:
    model: str
    tokens: int
    signs: int
    programs: int
    instructions_per_sign: float  # for each token


@dataclass
class Recorder:
    """Stands in for a GPU: a launch runs nothing, and is compiled only if `compiles` is set."""

    compiles: bool = True
    variants: set[str] = field(default_factory=set)
    kernels: dict[str, Any] = field(default_factory=dict)
    decodes: list[tuple[str, dict[str, Any]]] = field(default_factory=list)  # with their arguments

    def take_over(self, target: GPUTarget) -> None:
        driver = SimpleNamespace(
            get_current_target=lambda: target,
            get_current_device=lambda: target.arch,
            get_current_stream=lambda _device: 0,
        )
        triton.runtime.driver.set_active(driver)
        triton.knobs.runtime.jit_cache_hook = self._is_skipped
        for kernel in KERNELS:
            kernel.run = self._launcher(kernel)

    def _is_skipped(self, *, key: Any, fn: Any, **_: Any) -> bool:
        self.variants.add(f"{fn.name} {key}")
        return not self.compiles

    def _launcher(self, kernel: Any) -> Callable[..., None]:
        def run(*args: Any, warmup: bool, **kwargs: Any) -> None:
            given = dict(zip(kernel.arg_names, args, strict=False)) | kwargs
            if kernel is rows.choose_kernel:  # prefill reads these on the host
                given["routes"].zero_()
            if result := type(kernel).run(kernel, *args, warmup=True, **kwargs):
                self.kernels[result.hash] = result
                self.decodes += [(result.hash, given)] * (kernel is decode.decode_kernel)

        return run


def model_file(name: str, folder: Path) -> PackedFile:
    settings, bits, stages = MODELS[name]
    if not (path := folder / f"{name}.sqpk").exists():
        blocks = len(settings.get("layer_types", [0, 1]))
        config = AutoConfig.for_model(**settings, num_hidden_layers=blocks, vocab_size=4096)
        write(path, *synthesize(config, bits, stages=stages))
    return read(path)


def count_launch(model: str, binary: Binary, given: dict[str, Any]) -> DecodeLaunch:
    """Count for filters of up to 16 taps, and norms of up to 16,384 values."""
    forms = 1 if given["target"] is ABSENT else given["target"][6]
    code = binary.decode_code(given["tokens"], loops_over_forms=forms > 1)
    programs, units = given["programs"][0], layout.Unit(*given["units"][0].T)
    quads, tiles = programs[:, layout.SIGNS.value - 1], programs[:, layout.SIGNS.value]
    short = decode.WARPS.value // given["tiles"] * decode.QUADS.value
    turns, rest = quads // (short * decode.TURN.value), quads % (short * decode.TURN.value)
    executed = (code.program + turns * code.turn + (rest / short).ceil() * code.short_turn).sum()
    executed += (code.unit + forms * code.form + torch.as_tensor(units.terms) * code.term).sum()
    signs, tokens = int((32 * quads * 32 * tiles).sum()), given["tokens"]
    each = float(executed) * decode.THREADS.value / signs / tokens
    return DecodeLaunch(model, tokens, signs, len(programs), round(each, 3))


def run_texts(engine: GpuEngine, batches: tuple[int, ...], prompts: tuple[int, ...]) -> None:
    for size in batches:
        engine.run([Span(engine.new_cache(), [0]) for _ in range(size)])
    for length in prompts:
        engine.run([Span(engine.new_cache(), [0] * length)])


def describe(kernel: Any, binary: Binary | None) -> Compiled:
    constants = set(_CONSTANT.findall(source := kernel.asm["ttir"]))
    products = sum(constants.isdisjoint(pair) for pair in _NARROW_PRODUCT.findall(source))
    resources = (binary.registers, binary.spilled_bytes, binary.waits_first) if binary else ()
    laid_out = kernel.asm["ttgir"]
    by_lane = [f"{name} = {_BY_LANE}" in laid_out for name in _MMA_LAYOUT.findall(laid_out)]
    keeps_lanes = sum(by_lane) == sum("mma.sync" in line for line in laid_out.splitlines())
    return Compiled(kernel.name, kernel.metadata.shared, products, keeps_lanes, *resources)


def report_on(
    name: str, models: tuple[str, ...], batches: tuple[int, ...], folder: Path
) -> dict[str, Any]:
    (target, dtype), recorder, decodes, late = TARGETS[name], Recorder(), [], 0
    recorder.take_over(target)
    on = Device(torch.device("cpu"), dtype, name)
    for model in models:
        engine, recorder.compiles = GpuEngine(model_file(model, folder), on, 128), True
        run_texts(engine, batches, ())
        decodes += [(model, *launch) for launch in recorder.decodes]
        run_texts(engine, (), (17,) * (model == models[0]))
        recorder.compiles = False
        engine.warm_up()
        warm = len(recorder.variants)
        run_texts(engine, (3, 7, 9), (2, 5, 16, 33))
        late, recorder.decodes = late + len(recorder.variants) - warm, []
    recorder.compiles = True
    encode = viterbi.TritonEncoder({10: trellis_of(10, taps_by_rate()[9])}, on.device)
    values, signs = torch.zeros(1, 128, 128), torch.zeros(1, 128, MOST_SIGNS, dtype=torch.uint8)
    encode(Tiles([(128, 128, 10)], values, values, values, signs))
    cubins = {key: kernel.asm.get("cubin") for key, kernel in recorder.kernels.items()}
    binaries = {key: Binary.of(cubin) for key, cubin in cubins.items() if cubin}
    return {
        "kernels": [asdict(describe(k, binaries.get(key))) for key, k in recorder.kernels.items()],
        "decode_launches": [
            asdict(count_launch(model, binaries[key], given))
            for model, key, given in decodes
            if binaries
        ],
        "compiles_after_warm_up": late,
    }


def _lines(report: dict[str, Any]) -> Iterator[str]:
    for row in report["kernels"] + report["decode_launches"]:
        yield "  " + ", ".join(f"{key} {value}" for key, value in row.items() if value is not None)
    yield f"  compiles after the warm-up: {report['compiles_after_warm_up']}"


@click.command(help=__doc__)
@click.option("--target", "targets", type=click.Choice(list(TARGETS)), multiple=True)
@click.option("--model", "models", type=click.Choice(list(MODELS)), multiple=True)
@click.option("--batch", "batches", type=click.IntRange(1, 8), multiple=True, default=(1, 8))
@click.option("--json", "as_json", is_flag=True)
def main(
    targets: tuple[str, ...], models: tuple[str, ...], batches: tuple[int, ...], as_json: bool
) -> None:
    reports = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in targets or TARGETS:
            reports[name] = report_on(name, models or tuple(MODELS), batches, Path(folder))
            if not as_json:
                click.echo("\n".join([name, *_lines(reports[name])]))
    if as_json:
        click.echo(json.dumps(reports))


if __name__ == "__main__":
    main()
