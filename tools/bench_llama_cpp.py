"""Time our CPU engine beside llama.cpp, on a real file or on random models of one shape.

MODEL is a .sqpk file, which is timed beside each of PEERS, the GGUF files of the same model. Or it
is a Qwen3 config, from which both sides' files are made. A ratio is to the fastest peer: the
median over rounds, in each of which every engine runs once.

Needs `pip install llama-cpp-python gguf`, which builds llama.cpp for this processor. Both sides
run through the same timing code and sampler, and llama.cpp runs with both of its attentions.
"""

import os
import statistics
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from unittest import mock

import click
import numpy as np
from transformers import AutoConfig

from shamanq_export.trellis.embedding_size import DEFAULT_TABLE_BITS
from shamanq_formats.reader import PackedFile
from shamanq_formats.writer import write
from shamanq_runtime.benchmark import filled_cache, time_decode, time_prefill
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Engine, Span
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.kernels.cpu.runner import instruction_sets
from shamanq_runtime.loading import open_file
from tools import llama_peer
from tools.memory_rate import read_rate
from tools.synthetic_model import synthesize

_PROMPT, _DECODED, _DECODED_DEEP = 512, 64, 32
_TOGETHER = 8


def random_files(config_path: Path, folder: Path, bits: float, table_bits: float) -> list[Path]:
    """Return our file and llama.cpp's Q4_0, which are made unless the folder has them."""
    config = AutoConfig.from_pretrained(config_path)
    stem = f"{config.num_hidden_layers}x{config.hidden_size}"
    ours, theirs = folder / f"{stem}-{bits}-{table_bits}.sqpk", folder / f"{stem}-Q4_0.gguf"
    if not ours.exists():
        write(ours, *synthesize(config, bits, table_bits))
    if not theirs.exists():
        source = folder / f"{stem}-F16.gguf"
        llama_peer.write_fp16(config, source)
        llama_peer.quantize(source, theirs, "Q4_0")
        source.unlink()
    return [ours, theirs]


def our_engines(file: PackedFile, threads: int, context: int) -> dict[str, Engine]:
    engines = {}
    for name in instruction_sets()[:-1] or ["portable"]:
        with mock.patch.dict(os.environ, SHAMANQ_ISA=name):
            engines[f"ours, {name}"] = open_engine(file, "cpu", threads, context)
    return engines


def alternate(
    title: str, engines: Mapping[str, Engine], rounds: int, timed: Callable[[Engine], float]
) -> float:
    """Print each engine's median, and return that of the first."""

    def after_a_pause(engine: Engine) -> float:
        time.sleep(0.2)  # the last engine's threads may still be spinning
        return timed(engine)

    runs = [[after_a_pause(engine) for engine in engines.values()] for _ in range(rounds)]
    speeds = dict(zip(engines, zip(*runs, strict=True), strict=True))
    peers = [of_rounds for name, of_rounds in speeds.items() if engines[name].backend != "cpu"]
    fastest = max(peers, key=statistics.median)
    click.echo(title)
    for name, of_rounds in speeds.items():
        ratio = statistics.median(a / b for a, b in zip(of_rounds, fastest, strict=True))
        click.echo(f"  {name:40} {statistics.median(of_rounds):8.1f} tokens/s {ratio:6.2f} ×")
    return statistics.median(run[0] for run in runs)


def bytes_of_a_step(file: PackedFile, depth: int) -> float:
    """The signs that a decode step really reads, by count, with the scales and the cache."""
    engine = NativeEngine(file, 1, depth + _DECODED_DEEP)
    cache = engine.new_cache()
    engine.run([Span(cache, [0] * depth, 0)] if depth else [])
    tallies = engine.count_work()
    time_decode(engine, [cache], _DECODED_DEEP, file.manifest.vocabulary)
    signs = sum(tally.signs for tally in tallies.values()) / _DECODED_DEEP
    scales = sum(layer.rows + layer.columns for layer in file.manifest.layers.values())
    closed = sum(page.nbytes for page in cache.pages()[1:])
    return float(signs / 8 + 2 * (scales + file.manifest.vocabulary) + closed)


def report_share(file: PackedFile, depth: int, speed: float, threads: int) -> None:
    ours, limit = speed * bytes_of_a_step(file, depth), read_rate(threads)
    click.echo(f"  we read {ours / 1e9:.1f} GB/s, {ours / limit:.0%} of memory's {limit / 1e9:.1f}")


def report_together(engine: Engine, rows: int, rounds: int) -> None:
    runs = [
        [time_decode(engine, [engine.new_cache()] * n, _DECODED, rows) for n in (1, _TOGETHER)]
        for _ in range(rounds)
    ]
    speed = statistics.median(together for _, together in runs)
    ratio = statistics.median(together / one for one, together in runs)
    click.echo(f"{_TOGETHER} sequences: {speed:.1f} tokens/s, {ratio:.2f} × our one")


@click.command(help=__doc__)
@click.argument("model", type=click.Path(exists=True, path_type=Path))
@click.argument("peers", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--folder", type=Path, default="out/bench", help="Keeps the random models.")
@click.option("--bits", default=1.0, show_default=True, help="Of our random layers.")
@click.option("--table-bits", default=float(DEFAULT_TABLE_BITS), show_default=True)
@click.option("--threads", default=2, show_default=True)
@click.option("--rounds", default=3, show_default=True)
@click.option("--depth", default=4096, show_default=True, help="0 skips decode at depth.")
def main(
    model: Path,
    peers: tuple[Path, ...],
    folder: Path,
    bits: float,
    table_bits: float,
    threads: int,
    rounds: int,
    depth: int,
) -> None:
    if (model.suffix == ".sqpk") != bool(peers):
        raise click.UsageError("Give a .sqpk file and at least one GGUF file, or a config alone.")
    click.echo(f"{llama_peer.start()}, {threads} threads, median of {rounds} alternating rounds")
    files = [model, *peers] if peers else random_files(model, folder, bits, table_bits)
    click.echo(", ".join(f"{path.name} {path.stat().st_size / 1e6:,.0f} MB" for path in files))
    file, context = open_file(files[0], "cpu"), max(_PROMPT, depth + _DECODED_DEEP)
    engines = our_engines(file, threads, context)
    for path in files[1:]:
        for name, flash in (path.stem, False), (f"{path.stem}, flash attention", True):
            engines[name] = llama_peer.LlamaEngine(path, threads, context, flash_attention=flash)
    rows = file.manifest.vocabulary
    ids = np.random.default_rng(0).integers(rows, size=context).tolist()
    for engine in engines.values():
        time_prefill(engine, ids[:4])

    title = f"decode, {_DECODED} tokens"
    ours = alternate(
        title, engines, rounds, lambda e: time_decode(e, [e.new_cache()], _DECODED, rows)
    )
    report_share(file, 0, ours, threads)
    title = f"prefill, {_PROMPT} tokens"
    alternate(title, engines, rounds, lambda e: time_prefill(e, ids[:_PROMPT]))
    if depth:
        caches = {engine: [filled_cache(engine, ids[:depth])] for engine in engines.values()}
        title = f"decode after {depth:,} tokens"
        ours = alternate(
            title, engines, rounds, lambda e: time_decode(e, caches[e], _DECODED_DEEP, rows)
        )
        report_share(file, depth, ours, threads)
    report_together(next(iter(engines.values())), rows, rounds)


if __name__ == "__main__":
    main()
