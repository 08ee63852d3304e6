"""Measure `shamanq-run generate` on FILE: the time to its first token, and its peak memory."""

import statistics
from pathlib import Path

import click
from tokenizers import Tokenizer

from shamanq_formats.reader import read
from shamanq_runtime.engines.native.cache import bytes_of_context
from shamanq_runtime.engines.native.engine import DEFAULT_KV_BITS, architecture_of
from tools.measured import Measured, run_measured


def generate(file: Path, prompt: str, tokens: int) -> Measured:
    options = "--backend", "cpu", "--prompt", prompt, "--max-tokens", tokens, "--seed", 0
    return run_measured("shamanq-run", "generate", file, *options)


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, path_type=Path))
@click.option("--rounds", default=5, show_default=True)
def main(file: Path, rounds: int) -> None:
    seconds = statistics.median(generate(file, "Hello", 1).seconds for _ in range(rounds))
    click.echo(f"process start to exit, with one token: {seconds:.2f} s")
    prompt = "a b " * 128
    peak = generate(file, prompt, 64).peak_bytes
    # Opened last: a child's peak starts from its parent's size.
    packed = read(file)
    tokens = len(Tokenizer.from_str(packed.assets["tokenizer.json"]).encode(prompt)) + 64
    cache = bytes_of_context(architecture_of(packed), tokens, DEFAULT_KV_BITS)
    click.echo(
        f"peak resident memory at {tokens} tokens: {peak / 1e6:.0f} MB = "
        f"file {packed.size / 1e6:.0f} + KV cache {cache / 1e6:.0f} + "
        f"{(peak - packed.size - cache) / 1e6:.0f}"
    )


if __name__ == "__main__":
    main()
