"""Time our CPU engine beside llama.cpp, on random models of one Qwen3 CONFIG.

Needs `pip install llama-cpp-python gguf`, which builds llama.cpp for this processor. Both sides
run through the same timing code and sampler, and llama.cpp gets the better of its two attentions.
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

_PROMPT, _DECODED, _DECODED_DEEP = 512, 128, 32
_TOGETHER = 8


def prepare_files(
    config_path: Path, folder: Path, kinds: list[str], bits: float
) -> dict[str, Path]:
    config = AutoConfig.from_pretrained(config_path)
    stem = f"{config.num_hidden_layers}x{config.hidden_size}"
    files = {kind: folder / f"{stem}-{kind}.gguf" for kind in kinds} | {
        "ours": folder / f"{stem}-{bits}.sqpk"
    }
    if not files["ours"].exists():
        write(files["ours"], *synthesize(config, bits))
    if missing := [kind for kind in kinds if not files[kind].exists()]:
        source = folder / f"{stem}-F16.gguf"
        llama_peer.write_fp16(config, source)
        for kind in missing:
            llama_peer.quantize(source, files[kind], kind)
        source.unlink()
    return files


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
    speeds = dict(zip(engines, map(statistics.median, zip(*runs, strict=True)), strict=True))
    peer = max(speed for name, speed in speeds.items() if name.startswith("Q4_0"))
    click.echo(title)
    for name, speed in speeds.items():
        click.echo(f"  {name:24} {speed:8.1f} tokens/s {speed / peer:6.2f} × Q4_0")
    return float(next(iter(speeds.values())))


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
    one, together = map(statistics.median, zip(*runs, strict=True))
    click.echo(f"{_TOGETHER} sequences: {together:.1f} tokens/s, {together / one:.2f} × our one")


@click.command(help=__doc__)
@click.argument("config", type=click.Path(exists=True, path_type=Path))
@click.option(
    "--folder", type=Path, default="out/bench", show_default=True, help="Keeps the models."
)
@click.option("--bits", default=1.0, show_default=True, help="Of our layers.")
@click.option("--threads", default=2, show_default=True)
@click.option("--rounds", default=3, show_default=True)
@click.option("--depth", default=2048, show_default=True, help="0 skips decode at depth.")
@click.option("--others", default="TQ2_0,Q1_0", show_default=True, help="Kinds beside Q4_0.")
def main(
    config: Path, folder: Path, bits: float, threads: int, rounds: int, depth: int, others: str
) -> None:
    click.echo(f"{llama_peer.start()}, {threads} threads, median of {rounds} alternating rounds")
    kinds = others.replace(",", " ").split()
    files = prepare_files(config, folder, ["Q4_0", *kinds], bits)
    click.echo(
        ", ".join(f"{kind} {path.stat().st_size / 1e6:,.0f} MB" for kind, path in files.items())
    )
    file, context = open_file(files["ours"], "cpu"), max(_PROMPT, depth + _DECODED_DEEP)
    main_engines = our_engines(file, threads, context)
    for name, flash in ("Q4_0", False), ("Q4_0, flash attention", True):
        main_engines[name] = llama_peer.LlamaEngine(
            files["Q4_0"], threads, context, flash_attention=flash
        )
    engines = main_engines | {
        kind: llama_peer.LlamaEngine(files[kind], threads, context, flash_attention=True)
        for kind in kinds
    }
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
        caches = {engine: [filled_cache(engine, ids[:depth])] for engine in main_engines.values()}
        title = f"decode after {depth:,} tokens"
        ours = alternate(
            title, main_engines, rounds, lambda e: time_decode(e, caches[e], _DECODED_DEEP, rows)
        )
        report_share(file, depth, ours, threads)
    report_together(next(iter(engines.values())), rows, rounds)


if __name__ == "__main__":
    main()
