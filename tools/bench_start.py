"""Measure `shamanq-run generate` on FILE: the time to its first token, and its peak memory."""

import statistics
from pathlib import Path

import click
from tokenizers import Tokenizer

from shamanq_formats.reader import read
from shamanq_runtime.engines.native.families import FAMILIES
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
