"""Decode a mixture that is larger than the memory: as the engine does it, and only mapped.

Limit the memory from outside, for example:

    systemd-run --scope -p MemoryMax=4900M python -m tools.bench_experts_from_disk FILE
"""

import time
from pathlib import Path

import click
import numpy as np

from shamanq_formats.reader import read
from shamanq_formats.sizes import format_size
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Engine, Span
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.machine import available_memory


def decode(engine: Engine, ids: list[int], untimed: int) -> tuple[float, list[int]]:
    """Return the tokens a second, and the likeliest token after each of `ids`.

    The ids are given, since a random model soon repeats one token, and with it the same experts.
    """
    cache = engine.new_cache()
    likeliest = []
    started = time.perf_counter()
    for position, token in enumerate(ids):
        if position == untimed:
            started = time.perf_counter()
        (scores,) = engine.run([Span(cache, [token])])
        likeliest.append(int(scores.logits.argmax()))
    return (len(ids) - untimed) / (time.perf_counter() - started), likeliest


@click.command(help=__doc__)
@click.argument("path", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--warm-up", type=click.IntRange(0), default=32, show_default=True)
@click.option("--tokens", type=click.IntRange(1), default=32, show_default=True)
@click.option("--context", type=click.IntRange(1), default=4096, show_default=True)
def main(path: Path, warm_up: int, tokens: int, context: int) -> None:
    file = read(path)
    click.echo(f"file {format_size(file.size)}, memory {format_size(available_memory())}")
    ids = np.random.default_rng(0).integers(file.manifest.vocabulary, size=warm_up + tokens)
    mapped, their_tokens = decode(NativeEngine(file, None, context), ids.tolist(), warm_up)
    click.echo(f"only mapped  {mapped:.2f} tokens/s")
    ours, our_tokens = decode(open_engine(file, "cpu", None, context), ids.tolist(), warm_up)
    click.echo(f"the default  {ours:.2f} tokens/s, which is {ours / mapped:.2f} times as fast")
    if our_tokens != their_tokens:
        raise click.ClickException("The tokens differ.")
    click.echo("The tokens are the same.")


if __name__ == "__main__":
    main()
