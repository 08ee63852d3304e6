"""Time the Triton kernels and engine on a GPU, on a random model of CONFIG's shape.

Layers are set against the card's measured copy rate, and the whole model against its BF16 form
under the same CUDA graphs. With TRITON_INTERPRET=1 the same code runs, and prints no speeds.
"""

import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Layer
from shamanq_formats.reader import read
from shamanq_formats.writer import write
from shamanq_runtime.benchmark import time_decode, time_prefill
from shamanq_runtime.engines.torch.building import build_model
from shamanq_runtime.engines.torch.static_engine import StaticEngine
from shamanq_runtime.engines.torch.triton_modules import LinearGroup, TritonKernels
from tools.synthetic_model import random_parts, synthesize

_COLD_BYTES = 512 << 20  # of distinct weights, well above any L2 cache


def seconds_of(work: Callable[[], object], device: torch.device, rounds: int) -> float:
    """On a GPU the work is replayed as a graph, as in decode."""
    work()
    if device.type != "cuda":
        return float("nan")
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        work()
    times = []
    for _ in range(rounds):
        torch.cuda.synchronize()
        started = time.perf_counter()
        graph.replay()
        torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def layer_rate(layer: Layer, kernels: TritonKernels, cold_bytes: int, rounds: int) -> float:
    group = [(layer, random_parts(layer, np.random.default_rng(0)))]
    copies = [LinearGroup(group, kernels.device) for _ in range(8 * cold_bytes // layer.bits + 1)]
    x = torch.randn(1, layer.columns, device=kernels.device, dtype=kernels.dtype)
    seconds = seconds_of(lambda: [copy(x) for copy in copies], kernels.device, rounds)
    return len(copies) * layer.bits / 8 / seconds


@click.command(help=__doc__)
@click.argument("config_path", metavar="CONFIG", type=click.Path(exists=True, path_type=Path))
@click.option("--prompt-tokens", default=512, show_default=True)
@click.option("--gen-tokens", default=128, show_default=True)
@click.option("--rounds", default=5, show_default=True)
def main(config_path: Path, prompt_tokens: int, gen_tokens: int, rounds: int) -> None:
    try:
        kernels = TritonKernels.here()
    except ShamanQError as error:
        raise click.ClickException(str(error)) from error
    device, config = kernels.device, AutoConfig.from_pretrained(config_path)
    cold_bytes = _COLD_BYTES if device.type == "cuda" else 0

    def show(what: str, figures: str) -> None:
        click.echo(f"{what}: {figures if cold_bytes else 'ran in the interpreter, not timed'}")

    source, target = torch.zeros(2, cold_bytes + 1024, dtype=torch.uint8, device=device)
    copy_rate = 2 * len(source) / seconds_of(lambda: target.copy_(source), device, rounds)
    show(f"copy on {kernels.target}", f"{copy_rate / 1e9:,.0f} GB/s, read and written")
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder, "model.sqpk"), *synthesize(config))
        file = read(Path(folder, "model.sqpk"))
    for layer in dict.fromkeys(
        replace(layer, bias=False) for layer in file.manifest.layers.values()
    ):
        rate = layer_rate(layer, kernels, cold_bytes, rounds)
        what = f"layer {layer.rows} × {layer.columns}, rank {layer.rank}"
        show(what, f"{rate / 1e9:,.0f} GB/s, {rate / copy_rate:.0%} of the copy rate")

    with device:
        dense = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).eval()
    context, speeds = max(prompt_tokens, gen_tokens), {}
    for name, model in ("BF16", dense), ("packed", build_model(file, kernels)):
        engine = StaticEngine(model, kernels.target, context)
        runs = [
            (
                time_prefill(engine, [0] * prompt_tokens),
                time_decode(engine, [engine.new_cache()], gen_tokens, config.vocab_size),
            )
            for _ in range(rounds + 1)
        ]
        del runs[0]  # it compiles
        prefill, speeds[name] = map(statistics.median, zip(*runs, strict=True))
        ratio = speeds[name] / speeds["BF16"]
        show(
            f"{name} model",
            f"prefill {prefill:,.0f}, decode {speeds[name]:,.1f} tokens/s, {ratio:.2f} × BF16",
        )


if __name__ == "__main__":
    main()
