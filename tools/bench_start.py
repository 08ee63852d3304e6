"""Measure `shamanq-run generate` on FILE: the time to its first token, and its peak memory."""

import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

import click
from tokenizers import Tokenizer

from shamanq_formats.reader import read
from shamanq_runtime.engines.native.families import FAMILIES


def run_once(file: Path, prompt: str, tokens: int) -> tuple[float, int]:
    """Seconds from start to exit, and the peak resident bytes."""
    command = [str(Path(sys.executable).with_name("shamanq-run")), "generate", str(file)]
    command += ["--backend", "cpu", "--prompt", prompt, "--max-tokens", str(tokens), "--seed", "0"]
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException("generate failed")
    return time.perf_counter() - started, usage.ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("--rounds", default=5, show_default=True)
def main(file: Path, rounds: int) -> None:
    seconds = statistics.median(run_once(file, "Hello", 1)[0] for _ in range(rounds))
    click.echo(f"process start to exit, with one token: {seconds:.2f} s")
    prompt = "a b " * 128
    _, peak = run_once(file, prompt, 64)
    # Opened last: a child's peak starts from its parent's size.
    packed = read(file)
    plan = FAMILIES[packed.manifest.config["model_type"]](packed.manifest.config)
    tokens = len(Tokenizer.from_str(packed.assets["tokenizer.json"]).encode(prompt)) + 64
    cache = 4 * tokens * len(plan.blocks) * plan.kv_heads * plan.head_size
    click.echo(
        f"peak resident memory at {tokens} tokens: {peak / 1e6:.0f} MB = "
        f"file {packed.size / 1e6:.0f} + KV cache {cache / 1e6:.0f} + "
        f"{(peak - packed.size - cache) / 1e6:.0f}"
    )


if __name__ == "__main__":
    main()
