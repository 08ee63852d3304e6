"""Count the greedy replies of FILE, a chat model, that change with what else the engine runs.

Each question of `verify --chat` is asked alone on an empty cache, then after the others and a
second time, so that prefixes are reused, and then in batches of 2 to 8.
"""

import sys
from itertools import zip_longest
from pathlib import Path

import click

from shamanq_export.data.questions import QUESTIONS
from shamanq_formats.reader import read
from shamanq_runtime.engines.selection import open_engine
from shamanq_runtime.model import Model


def replies_together(model: Model, prompts: list[str], tokens: int) -> list[list[int]]:
    """Streams that are read in turn are decoded in one batch."""
    streams = [
        model.stream([{"role": "user", "content": prompt}], temperature=0, max_tokens=tokens)
        for prompt in prompts
    ]
    steps = zip(*zip_longest(*streams), strict=True)
    return [[piece.token_id for piece in pieces if piece] for pieces in steps]


@click.command(help=__doc__)
@click.argument("path", metavar="FILE", type=click.Path(exists=True, path_type=Path))
@click.option("--tokens", default=32, show_default=True)
def main(path: Path, tokens: int) -> None:
    file, prompts = read(path), [question.prompt for question in QUESTIONS]
    engine = open_engine(file, "cpu", None, None)
    alone = [replies_together(Model(file, engine), [prompt], tokens)[0] for prompt in prompts]
    model = Model(file, engine)
    twice = (replies_together(model, [prompt], tokens)[0] for prompt in prompts for _ in range(2))
    found = {"reused": [*twice][1::2]}
    for size in range(2, 9):
        batches = (prompts[start : start + size] for start in range(0, len(prompts), size))
        each = (replies_together(model, batch, tokens) for batch in batches)
        found[f"in batches of {size}"] = [reply for replies in each for reply in replies]
    for way, replies in found.items():
        changed = sum(ours != theirs for ours, theirs in zip(replies, alone, strict=True))
        click.echo(f"{way}: {changed} of {len(prompts)} replies changed")
    sys.exit(any(replies != alone for replies in found.values()))


if __name__ == "__main__":
    main()
