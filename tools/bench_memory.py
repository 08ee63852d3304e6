"""Hold the peak memory and the time of `quantize` against its own dry run.

MODEL is a real model. With --blocks it is a config, and a random model is made for each count of
blocks. FLAGS, after --, go to `quantize`.
"""

import json
import multiprocessing
import tempfile
from pathlib import Path

import click

from tools.measured import run_measured


def save_teacher(config_path: str, blocks: int, folder: Path) -> None:
    """Runs in another process, so that the measured ones do not inherit its peak."""
    from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

    from tools.synthetic_model import byte_tokenizer

    config = AutoConfig.from_pretrained(config_path).get_text_config()
    config.num_hidden_layers = blocks
    if kinds := getattr(config, "layer_types", None):
        config.layer_types = (kinds * blocks)[:blocks]
    model = AutoModelForCausalLM.from_config(config, dtype=config.dtype)
    model.save_pretrained(folder, max_shard_size="1GB")
    PreTrainedTokenizerFast(tokenizer_object=byte_tokenizer(256)).save_pretrained(folder)


@click.command(help=__doc__)
@click.argument("model")
@click.argument("flags", nargs=-1)
@click.option("--blocks", "counts", type=click.IntRange(1), multiple=True)
def main(model: str, flags: tuple[str, ...], counts: tuple[int, ...]) -> None:
    click.echo("| blocks | peak, GB | of the first | dry run's | seconds | dry run's |")
    click.echo("|---" * 6 + "|")
    peaks = []
    for blocks in counts or (0,):
        with tempfile.TemporaryDirectory() as folder:
            if blocks:
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    pool.apply(save_teacher, (model, blocks, Path(folder, "teacher")))
            teacher = Path(folder, "teacher") if blocks else model
            command = "quantize", teacher, *flags, "--json"
            plan = json.loads(run_measured("shamanq-export", *command, "--dry-run").output)
            found = run_measured("shamanq-export", *command, "-o", Path(folder, "run"))
        peaks.append(found.peak_bytes)
        click.echo(
            f"| {blocks or 'all'} | {peaks[-1] / 1e9:.2f} | {peaks[-1] / peaks[0]:.2f} | "
            f"{plan['estimated_memory_bytes'] / 1e9:.2f} | {found.seconds:.0f} | "
            f"{plan['estimated_seconds']:.0f} |"
        )


if __name__ == "__main__":
    main()
