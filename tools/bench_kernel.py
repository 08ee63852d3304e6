"""Time the CPU kernel against torch's FP32 matrix-vector product, on weights out of cache."""

import statistics
import time
from collections.abc import Callable, Sequence
from functools import partial

import click
import numpy as np
import torch

from shamanq_export.allocate.ranks import floor_rank
from shamanq_export.model.shape import Shape
from shamanq_formats.manifest import Layer
from shamanq_runtime.kernels.cpu.runner import Runner, bind_linear
from tools.synthetic_model import random_parts

QWEN3_4B = {
    "q": Shape(4096, 2560),
    "k, v": Shape(1024, 2560),
    "o": Shape(2560, 4096),
    "gate, up": Shape(9728, 2560),
    "down": Shape(2560, 9728),
}


def seconds_each(products: Sequence[Callable[[], object]]) -> float:
    time.sleep(0.05)  # lets the other side's threads stop spinning
    started = time.perf_counter()
    for product in products:
        product()
    return (time.perf_counter() - started) / len(products)


@click.command(help=__doc__)
@click.option("--threads", default=2, show_default=True)
@click.option("--megabytes", default=512, show_default=True, help="Distinct weights on each side.")
@click.option("--rounds", default=7, show_default=True)
def main(threads: int, megabytes: int, rounds: int) -> None:
    runner, random = Runner(threads), np.random.default_rng(0)
    torch.set_num_threads(runner.threads)
    click.echo(
        f"{runner.instruction_set}, {runner.threads} threads, median of {rounds} alternating rounds"
    )
    click.echo(
        "| layer | shape | rank | torch FP32 | ours | ours, GB/s | ratio |\n" + "|---" * 7 + "|"
    )
    for name, shape in QWEN3_4B.items():
        layer = Layer(shape.rows, shape.columns, floor_rank(shape.rank_at_bits(1.0)))
        x = torch.randn(shape.columns)
        packed = [
            bind_linear(layer, random_parts(layer, random))
            for _ in range((megabytes << 23) // layer.bits + 1)
        ]
        dense = [
            torch.rand(shape.rows, shape.columns)
            for _ in range((megabytes << 18) // shape.weights + 1)
        ]
        sides: list[list[Callable[[], object]]] = [
            [partial(torch.mv, weight, x) for weight in dense],
            [partial(runner.apply, bound, x.numpy()) for bound in packed],
        ]
        times = [[seconds_each(side) for side in sides] for _ in range(rounds)]
        theirs, ours = map(statistics.median, zip(*times, strict=True))
        click.echo(
            f"| {name} | {shape.rows} × {shape.columns} | {layer.rank} | {theirs * 1e6:,.0f} µs | "
            f"{ours * 1e6:,.0f} µs | {layer.bits / 8e9 / ours:.1f} | {theirs / ours:.1f} |"
        )


if __name__ == "__main__":
    main()
