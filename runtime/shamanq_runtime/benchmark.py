"""Time an engine's prefill and decode."""

import statistics
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile

from .engines.protocol import Cache, Engine, Span
from .generation.sampling import Rows, Sampler, Sampling
from .model import Model


@dataclass(frozen=True, slots=True, kw_only=True)
class Speeds:
    decode_tokens_per_s: float  # of all sequences together
    prefill_tokens_per_s: float
    decode_gb_per_s: float  # of weights, as if each step read all that it uses; not of the KV cache
    backend: str
    threads: int


@dataclass(frozen=True, slots=True, kw_only=True)
class LookupSpeeds:
    """The speeds of one reply, with prompt lookup and without."""

    decode_tokens_per_s: float
    plain_decode_tokens_per_s: float
    lookup_speedup: float  # the median ratio, over pairs of runs that were made back to back
    reply_tokens: int
    backend: str
    threads: int


def measure_lookup(
    file: PackedFile, engine: Engine, prompt: str, *, gen_tokens: int, repeats: int
) -> LookupSpeeds:
    """Time a seeded reply to `prompt`, which a chat model gets as the user's message."""
    model = Model(file, engine)
    ask = model.chat if model.has_chat_template else model.generate
    pairs = [
        [ask(prompt, max_tokens=gen_tokens, seed=0, prompt_lookup=on) for on in (True, False)]
        for _ in range(repeats)
    ]
    if (length := len(pairs[0][0].token_ids)) < 2:
        raise ShamanQError("The reply ended at its first token. Give a prompt that asks for more.")
    speeds = [(drafted.tokens_per_s, plain.tokens_per_s) for drafted, plain in pairs]
    return LookupSpeeds(
        decode_tokens_per_s=statistics.median(drafted for drafted, _ in speeds),
        plain_decode_tokens_per_s=statistics.median(plain for _, plain in speeds),
        lookup_speedup=statistics.median(drafted / plain for drafted, plain in speeds),
        reply_tokens=length,
        backend=f"{engine.backend}-{engine.target}",
        threads=engine.threads,
    )


def measure(
    file: PackedFile,
    engine: Engine,
    *,
    prompt_tokens: int,
    gen_tokens: int,
    depth: int,
    repeats: int,
    parallel: int,
) -> Speeds:
    if (needed := max(prompt_tokens, depth + gen_tokens)) > engine.context:
        raise ShamanQError(
            f"The benchmark needs {needed:,} tokens, and the context holds {engine.context:,}. "
            "Lower --prompt-tokens, --gen-tokens or --depth."
        )
    rows = file.manifest.vocabulary
    texts = np.random.default_rng(0).integers(rows, size=(parallel, needed)).tolist()
    for length in (2, 1):  # the first calls fault pages in, or compile
        time_prefill(engine, texts[0][:length])
    prefill = [time_prefill(engine, texts[0][:prompt_tokens]) for _ in range(repeats)]
    caches = [filled_cache(engine, ids[:depth]) for ids in texts]
    decode = statistics.median(
        time_decode(engine, caches, gen_tokens, rows) for _ in range(repeats)
    )
    return Speeds(
        decode_tokens_per_s=decode,
        prefill_tokens_per_s=statistics.median(prefill),
        decode_gb_per_s=decode / parallel * bytes_per_token(file) / 1e9,
        backend=f"{engine.backend}-{engine.target}",
        threads=engine.threads,
    )


def filled_cache(engine: Engine, ids: list[int]) -> Cache:
    cache = engine.new_cache()
    if ids:
        engine.run([Span(cache, ids, 0)])
    return cache


def time_prefill(engine: Engine, ids: list[int]) -> float:
    started = time.perf_counter()
    engine.run([Span(engine.new_cache(), ids)])
    return len(ids) / (time.perf_counter() - started)


def time_decode(engine: Engine, prefixes: Sequence[Cache], steps: int, rows: int) -> float:
    """Return the tokens a second, with sampling, of one sequence after each of `prefixes`."""
    caches = [prefix.prefix(prefix.length) for prefix in prefixes]
    samplers = [Sampler(Sampling(), seed, (), Rows(rows)) for seed in range(len(caches))]
    tokens = [seed % rows for seed in range(len(caches))]
    started = time.perf_counter()
    for _ in range(steps):
        spans = [
            Span(cache, [token], 1, sampler.shortlist(), sampler=sampler)
            for cache, token, sampler in zip(caches, tokens, samplers, strict=True)
        ]
        results = engine.run(spans)
        tokens = [sampler(scores) for sampler, scores in zip(samplers, results, strict=True)]
    return steps * len(caches) / (time.perf_counter() - started)


def bytes_per_token(file: PackedFile) -> int:
    """Return the bytes that one token reads: the head and every layer, but only chosen experts."""
    manifest = file.manifest
    chosen = manifest.config.get("num_experts_per_tok") or manifest.config.get("top_k_experts") or 1
    shares = {name: chosen / (layer.experts or chosen) for name, layer in manifest.layers.items()}
    head = [*manifest.tables, *manifest.tied][-1]
    shares[head] = 1
    total = 0.0
    for name, share in shares.items():
        total += share * sum(part.nbytes for part in file.parts(name).values())
    return round(total)
