"""Compile the Triton kernels for GPUs that are not here, and report what the compiler made.

The runtime's own modules make the launches, so each kernel is specialized as it would be in use.
"""

import json
import re
import subprocess
import tempfile
from collections import Counter
from dataclasses import asdict, dataclass
from types import SimpleNamespace
from typing import Any

import click
import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from shamanq_export.method.codes import filter_of, taps_by_rate
from shamanq_formats.manifest import Layer, Table
from shamanq_runtime.engines.gpu.attention import AttentionLayer, Tokens, turns_of
from shamanq_runtime.engines.gpu.device import Device
from shamanq_runtime.engines.gpu.feed_forward import ExpertsLayer
from shamanq_runtime.engines.gpu.launch import Preparation
from shamanq_runtime.engines.gpu.norms import Norm, settle
from shamanq_runtime.engines.gpu.products import LinearGroup
from shamanq_runtime.engines.gpu.tables import table_on
from shamanq_runtime.engines.weights import Linear
from shamanq_runtime.families.architecture import Attention, Experts
from shamanq_runtime.families.rope import Rope
from shamanq_runtime.kernels.trellis import MOST_SIGNS, Tiles, trellis_of
from shamanq_runtime.kernels.triton import (
    attention,
    decode,
    filtering,
    lookup,
    prefill,
    rows,
    viterbi,
)
from tools.synthetic_model import filtered_table, grid_table, random_parts

TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), torch.float32),
    **{f"sm_{n}": (GPUTarget("cuda", n, 32), torch.bfloat16) for n in (80, 89, 90, 120)},
    "gfx942": (GPUTarget("hip", "gfx942", 64), torch.bfloat16),
}
KERNELS = [
    kernel
    for module in (decode, prefill, lookup, attention, rows, filtering, viterbi)
    for name, kernel in vars(module).items()
    if name.endswith("_kernel")
]
_SIGNS_PER_DOT = 2  # dp2a
_INSTRUCTION = re.compile(
    r"^\s*/\*([0-9a-f]{4,})\*/\s+(?:@!?U?P\w+\s+)?([A-Z0-9_]+)([^;]*);", re.MULTILINE
)


@dataclass(frozen=True, slots=True)
class Compiled:
    name: str
    shared_bytes: int
    registers: int | None = None
    spilled_bytes: int | None = None
    instructions_per_sign: float | None = None
    loop: dict[str, int] | None = None


def compile_instead_of_launching(target: GPUTarget, compiled: dict[str, Any]) -> None:
    """From now on a launch adds its kernel to `compiled`, and runs nothing."""
    driver = SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: target.arch,
        get_current_stream=lambda _device: 0,
    )
    triton.runtime.driver.set_active(driver)
    for kernel in KERNELS:

        def run(*args: Any, warmup: bool, kernel: Any = kernel, **kwargs: Any) -> None:
            result = type(kernel).run(kernel, *args, warmup=True, **kwargs)
            compiled[result.hash] = result

        kernel.run = run


def make_launches(dtype: torch.dtype, prompt_lengths: tuple[int, ...], *, thorough: bool) -> None:
    """Each kernel, at Qwen3-30B-A3B's sizes. `thorough` adds other families' forms and sizes."""
    on, random = Device(torch.device("cpu"), dtype, ""), np.random.default_rng(0)
    norm, table = Norm(torch.ones(2048), None, 1e-6), grid_table(Table(40000, 2048), 4)

    def linear(layer: Layer) -> Linear:
        return Linear(layer, random_parts(layer, random))

    def group(*linears: Linear) -> LinearGroup:
        return LinearGroup([(own.layer, own.parts) for own in linears], on)

    router = Linear(Layer(16, 2048, 0, stages=0), {"weight": np.zeros((16, 2048), np.float16)})
    stacks = linear(Layer(1536, 2048, 832, experts=16)), linear(Layer(2048, 768, 512, experts=16))
    loader: Any = SimpleNamespace(
        on=on,
        activation=decode.SILU.value,
        plan=SimpleNamespace(gated=True, norm_epsilon=1e-6),
        weights=SimpleNamespace(experts=lambda *_: (router, *stacks)),
        group=lambda linears: group(*linears),
        norm=lambda *_: norm,
    )
    experts = ExpertsLayer(loader, "", Experts(router="", up="", down="", chosen=8), norm)
    head, x = table_on(table, random_parts(table, random), on), torch.zeros(1, 2048)
    small = filtered_table(Table(4000, 2048), 3)
    filtered_head = table_on(small, random_parts(small, random), on)
    stack = linear(Layer(256, 2048, 0, stages=0, experts=16, filter=filter_of([10, 11])))
    group(stack)(x, routes=torch.zeros(1, 8, dtype=torch.int32))
    encode = viterbi.TritonEncoder({10: trellis_of(10, taps_by_rate()[9])}, on.device)
    values, signs = torch.zeros(1, 128, 128), torch.zeros(1, 128, MOST_SIGNS, dtype=torch.uint8)
    encode(Tiles([(128, 128, 10)], values, values, values, signs))
    outputs, shares = experts(x)
    settle(outputs, x, norm, shares)
    for size in (128, 64, 256, 512)[: 4 if thorough else 1]:
        plan = Attention(inputs=(), out="", heads=32, kv_heads=4, head_size=size, scale=1)
        layer = AttentionLayer(loader, "", plan, turns_of(Rope((1,) * (size // 2), 1), 16), 0)
        layer(torch.zeros(1, 40 * size), Tokens(torch.zeros(4, 1, dtype=torch.long), 8 * size))
    for tokens in (8, *prompt_lengths, *((1, 2, 4) if thorough else ())):
        head.logits(x := head.rows(torch.zeros(tokens, dtype=torch.long)))
        filtered_head.logits(filtered_head.rows(torch.zeros(tokens, dtype=torch.long)))
        if thorough:
            centred = Preparation(Norm(norm.weight, norm.weight, 1e-6))
            group(*[linear(Layer(1024, 2048, 960, True, stages=2))] * 3)(x, centred)
            group(linear(Layer(9728, 2048, 1600)))(x, Preparation(norm, decode.GELU.value, x))


def decode_loop(sass: str) -> Counter[str]:
    """The opcodes of the innermost loop that multiplies; of two, the one that multiplies most."""
    code = [(int(at, 16), opcode, rest) for at, opcode, rest in _INSTRUCTION.findall(sass)]
    jumps = [
        (int(rest.rpartition("0x")[2], 16), at) for at, opcode, rest in code if opcode == "BRA"
    ]
    loops = [(start, end) for start, end in jumps if start < end]
    inner = [a for a in loops if not any(a != b and a[0] <= b[0] and b[1] <= a[1] for b in loops)]
    bodies = [Counter(op for at, op, _ in code if start <= at <= end) for start, end in inner]
    return max(bodies, key=lambda body: body["IDP"])


def describe(kernel: Any) -> Compiled:
    if "cubin" not in kernel.asm:
        return Compiled(kernel.name, kernel.metadata.shared)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        usage, sass = (
            subprocess.check_output(
                [triton.knobs.nvidia.cuobjdump.path, flag, file.name],
                text=True,
                stderr=subprocess.DEVNULL,
            )
            for flag in ("-res-usage", "-sass")
        )
    used = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    loop = decode_loop(sass) if kernel.name == "decode_kernel" else None
    return Compiled(
        name=kernel.name,
        shared_bytes=kernel.metadata.shared,
        registers=used["REG"],
        spilled_bytes=used["STACK"] + used["LOCAL"],
        instructions_per_sign=loop.total() / (loop["IDP"] * _SIGNS_PER_DOT) if loop else None,
        loop=dict(loop.most_common()) if loop else None,
    )


@click.command(help=__doc__)
@click.option("--target", "names", type=click.Choice(list(TARGETS)), multiple=True)
@click.option("--thorough", is_flag=True, help="Also other families' forms, batches and heads.")
@click.option("--json", "as_json", is_flag=True)
def main(names: tuple[str, ...], thorough: bool, as_json: bool) -> None:
    report = {}
    for name in names or TARGETS:
        target, dtype = TARGETS[name]
        compiled: dict[str, Any] = {}
        compile_instead_of_launching(target, compiled)
        make_launches(dtype, (9,), thorough=thorough)
        kernels = [describe(kernel) for kernel in compiled.values()]
        make_launches(dtype, (10, 16, 65, 128), thorough=thorough)
        later = len(compiled) - len(kernels)
        report[name] = {"kernels": list(map(asdict, kernels)), "compiles_for_new_lengths": later}
        if not as_json:
            click.echo(f"{name}: {len(kernels)} kernels; {later} more for four new prompt lengths")
            for kernel in kernels:
                facts = (
                    f"{key} {value}" for key, value in asdict(kernel).items() if value is not None
                )
                click.echo("  " + ", ".join(facts))
    if as_json:
        click.echo(json.dumps(report))


if __name__ == "__main__":
    main()
