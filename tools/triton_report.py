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

from shamanq_formats.manifest import Layer, Table
from shamanq_runtime.engines.torch.triton_modules import TritonKernels
from shamanq_runtime.kernels.triton import decode, lookup, prefill
from tools.synthetic_model import random_parts, random_table

TARGETS = {
    "sm_75": (GPUTarget("cuda", 75, 32), torch.float32),
    "sm_80": (GPUTarget("cuda", 80, 32), torch.bfloat16),
    "sm_90": (GPUTarget("cuda", 90, 32), torch.bfloat16),
    "gfx942": (GPUTarget("hip", "gfx942", 64), torch.bfloat16),
}
_KERNELS = (decode.decode_kernel, prefill.prefill_kernel, lookup.lookup_kernel)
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
    for kernel in _KERNELS:

        def run(*args: Any, warmup: bool, kernel: Any = kernel, **kwargs: Any) -> None:
            result = type(kernel).run(kernel, *args, warmup=True, **kwargs)
            compiled[result.hash] = result

        kernel.run = run


def make_launches(dtype: torch.dtype, prompt_lengths: tuple[int, ...]) -> None:
    """A small group with biases, a large one without, and a table."""
    kernels, random = TritonKernels(torch.device("cpu"), dtype, ""), np.random.default_rng(0)
    groups = [[Layer(1024, 1024, 480, True)] * 3, [Layer(9728, 2560, 1984)] * 2]
    table = random_table(Table(40000, 1024), 4)
    embedding, head = kernels.table(table, random_parts(table, random))
    for tokens in (1, *prompt_lengths):
        for group in groups:
            first = kernels.linears([(layer, random_parts(layer, random)) for layer in group])[0]
            first(torch.zeros(1, tokens, group[0].columns, dtype=dtype))
        head(embedding(torch.zeros(1, tokens, dtype=torch.long)))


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
@click.option("--fp16", is_flag=True, help="FP16 activations, not the target's usual type.")
@click.option("--json", "as_json", is_flag=True)
def main(names: tuple[str, ...], fp16: bool, as_json: bool) -> None:
    report = {}
    for name in names or TARGETS:
        target, dtype = TARGETS[name]
        compiled: dict[str, Any] = {}
        compile_instead_of_launching(target, compiled)
        make_launches(torch.float16 if fp16 else dtype, (7,))
        kernels = [describe(kernel) for kernel in compiled.values()]
        make_launches(torch.float16 if fp16 else dtype, (2, 16, 65, 128))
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
