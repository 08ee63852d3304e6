"""What the CPU engine's shortcuts cost and save on FILE, a trained model, over TEXT.

Each window's first half is a prompt. The rest is decoded a token at a time as `generate` does it,
and held against the reference back end: with the whole head, and as the default sampler sees it.
"""

import os
import time
from pathlib import Path
from unittest import mock

import click
import numpy as np
import torch
from torch import Tensor

from shamanq_formats.reader import PackedFile, read
from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.engines.protocol import Shortlist, Span
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.generation.sampling import Sampling
from shamanq_runtime.kernels.cpu.runner import instruction_sets
from shamanq_runtime.vocabulary import Vocabulary

_BEST = Sampling().top_k


def decoded(
    engine: NativeEngine, ids: list[int], vocabulary: int, shortlist: Shortlist | None
) -> tuple[Tensor, float, int]:
    """The logits of the second half, its seconds, and the signs that the head read for it."""
    cache, half = engine.new_cache(), len(ids) // 2
    engine.run([Span(cache, ids[:half], 0)])
    head, started = engine.count_work()["head"], time.perf_counter()
    found = [engine.run([Span(cache, [token], 1, shortlist)])[0] for token in ids[half:-1]]
    seconds = time.perf_counter() - started
    logits = np.full((len(found), vocabulary), -np.inf, np.float32)
    for row, scores in zip(logits, found, strict=True):
        row[slice(None) if scores.rows is None else scores.rows] = scores.logits[0]
    return torch.from_numpy(logits), seconds, head.signs


def sampled(logits: Tensor) -> Tensor:
    """The default sampler's chances."""
    values, rows = logits.topk(_BEST)
    return torch.zeros_like(logits).scatter(1, rows, (values / Sampling().temperature).softmax(1))


def compare(engine: NativeEngine, ids: list[int], wanted: Tensor, rows: int) -> list[float]:
    whole, slow, all_signs = decoded(engine, ids, wanted.shape[1], None)
    short, fast, signs = decoded(engine, ids, wanted.shape[1], Shortlist(_BEST, rows))
    targets = torch.tensor(ids[-len(whole) :])[:, None]
    ours, theirs = whole.log_softmax(1), wanted.log_softmax(1)
    figures = [
        (theirs.exp() * (theirs - ours)).sum(1).mean(),
        (theirs - ours).gather(1, targets).mean(),
        (sampled(short[:, :rows]) - sampled(whole[:, :rows])).abs().sum(1).mean() / 2,
    ]
    return [*map(float, figures), signs / all_signs, slow / fast]


def windows_of(file: PackedFile, text: Path, length: int, count: int) -> list[list[int]]:
    with text.open(encoding="utf-8") as opened:
        ids = Vocabulary(file).encode(opened.read(16 * length * count))
    return [ids[at : at + length] for at in range(0, len(ids) - length + 1, length)][:count]


@click.command(help=__doc__)
@click.argument("path", metavar="FILE", type=click.Path(exists=True, path_type=Path))
@click.argument("text", type=click.Path(exists=True, path_type=Path))
@click.option("--seq-len", default=512, show_default=True)
@click.option("--windows", default=8, show_default=True)
def main(path: Path, text: Path, seq_len: int, windows: int) -> None:
    file = read(path)
    texts, rows = windows_of(file, text, seq_len, windows), Vocabulary(file).token_rows.count
    reference = Cursor(open_engine(file, "reference", None, seq_len))
    scored = seq_len - 1 - seq_len // 2
    wanted = [torch.from_numpy(reference.forward(ids[:-1], 0, scored)) for ids in texts]
    header = (
        "set",
        "cache bits",
        "KL",
        "perplexity",
        "chance moved by the head",
        "head read",
        "speed",
    )
    click.echo(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    for name in instruction_sets()[:-1] or ["portable"]:
        for bits in (8, 16):
            with mock.patch.dict(os.environ, SHAMANQ_ISA=name):
                engine = NativeEngine(file, None, seq_len, bits)
            found = [compare(engine, *case, rows) for case in zip(texts, wanted, strict=True)]
            kl, loss, moved, share, gain = np.mean(found, 0)
            cells = f"{kl:.5f} | {np.expm1(loss):+.2%} | {moved:.1e} | {share:.0%} | {gain:.2f} ×"
            click.echo(f"| {name} | {bits} | {cells} |")


if __name__ == "__main__":
    main()
