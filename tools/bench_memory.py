"""Quantize a random model of CONFIG's shape under a cap, then again with ten times the tokens.

Every stage runs, with the fewest iterations, and each takes all of the samples.
"""

import json
import multiprocessing
import random
import tempfile
from pathlib import Path

import click

from tools.measured import run_measured

_FEWEST = ("admm_iterations=2", "block_epochs=1", "distill_epochs=1", "varied_windows=0")
_ALL_SAMPLES = ("curvature_samples=0", "fresh_samples=0", "block_samples=0")


def save_teacher(config_path: Path, folder: Path) -> None:
    """Runs in another process, so that the measured ones do not inherit its peak."""
    from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

    from tools.synthetic_model import byte_tokenizer

    config = AutoConfig.from_pretrained(config_path)
    AutoModelForCausalLM.from_config(config, dtype=config.dtype).save_pretrained(folder)
    PreTrainedTokenizerFast(tokenizer_object=byte_tokenizer(256)).save_pretrained(folder)


@click.command(help=__doc__)
@click.argument("config", type=click.Path(exists=True, path_type=Path))
@click.option("--max-memory", default="6GB", show_default=True)
@click.option("--seq-len", default=64, show_default=True)
@click.option("--samples", "counts", multiple=True, default=[1, 10], show_default=True)
def main(config: Path, max_memory: str, seq_len: int, counts: tuple[int, ...]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        teacher, text = Path(folder, "teacher"), Path(folder, "text.txt")
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            pool.apply(save_teacher, (config, teacher))
        text.write_text(random.Random(0).randbytes(max(counts) * seq_len).hex())
        fixed = ["--preset", "quick", "--calibration", text, "--seq-len", seq_len, "--json"]
        fixed += ["--max-memory", max_memory, *(f"--set={s}" for s in _FEWEST + _ALL_SAMPLES)]
        times = []
        for samples in counts:
            with tempfile.TemporaryDirectory() as run:
                found = run_measured(
                    "shamanq-export", "quantize", teacher, "-o", run, "--samples", samples, *fixed
                )
            estimate = json.loads(found.output)["estimated_memory_bytes"]
            times.append(found.seconds)
            click.echo(
                f"{samples * seq_len:,} tokens: {found.seconds:.0f} s "
                f"({found.seconds / times[0]:.2f} × the first); peak {found.peak_bytes / 1e9:.2f} "
                f"GB, estimate {estimate / 1e9:.2f} GB ({found.peak_bytes / estimate - 1:+.0%})"
            )


if __name__ == "__main__":
    main()
