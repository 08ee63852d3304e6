"""Time an engine's prefill and decode."""

import statistics
import time
from dataclasses import dataclass

import numpy as np

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile

from .engines.protocol import Engine
from .sampling import Sampler, Sampling


@dataclass(frozen=True, slots=True, kw_only=True)
class Speeds:
    decode_tokens_per_s: float
    prefill_tokens_per_s: float
    decode_gb_per_s: float  # of weights; the cache is not counted
    backend: str
    threads: int


def measure(
    file: PackedFile,
    engine: Engine,
    *,
    prompt_tokens: int,
    gen_tokens: int,
    depth: int,
    repeats: int,
) -> Speeds:
    if (needed := max(prompt_tokens, depth + gen_tokens)) > engine.context:
        raise ShamanQError(
            f"The benchmark needs {needed:,} tokens, and the context holds {engine.context:,}. "
            "Lower --prompt-tokens, --gen-tokens or --depth."
        )
    ids = np.random.default_rng(0).integers(file.manifest.vocabulary, size=needed).tolist()
    engine.forward(ids[:2], 0)  # the first calls fault pages in, or compile
    engine.forward(ids[:1], 0)
    prefill = statistics.median(time_prefill(engine, ids[:prompt_tokens]) for _ in range(repeats))
    if depth > prompt_tokens:
        engine.forward(ids[:depth], 0)
    decode = statistics.median(time_decode(engine, depth, gen_tokens) for _ in range(repeats))
    return Speeds(
        decode_tokens_per_s=decode,
        prefill_tokens_per_s=prefill,
        decode_gb_per_s=decode * bytes_per_token(file) / 1e9,
        backend=f"{engine.backend}-{engine.target}",
        threads=engine.threads,
    )


def time_prefill(engine: Engine, ids: list[int]) -> float:
    started = time.perf_counter()
    engine.forward(ids, 0)
    return len(ids) / (time.perf_counter() - started)


def time_decode(engine: Engine, depth: int, tokens: int) -> float:
    """Tokens a second, sampling included, after `depth` tokens that the cache holds."""
    sampler, token = Sampler(Sampling(), 0, ()), 0
    started = time.perf_counter()
    for position in range(depth, depth + tokens):
        token = sampler(engine.forward([token], position)[0])
    return tokens / (time.perf_counter() - started)


def bytes_per_token(file: PackedFile) -> int:
    """Every layer and the head; the head is the last table."""
    modules = [*file.manifest.layers, list(file.manifest.tables)[-1]]
    return sum(array.nbytes for name in modules for array in file.parts(name).values())
