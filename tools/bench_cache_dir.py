"""Time a long history's first token, before and after a restart of a server with --cache-dir.

python -m tools.bench_cache_dir FILE --text wiki.valid.raw
"""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import click

from shamanq_formats.reader import read
from shamanq_formats.sizes import format_size
from shamanq_runtime.vocabulary import Vocabulary

from .serving import client_at, running_server

_MOST_CHARACTERS_A_TOKEN = 10


@dataclass(frozen=True, slots=True)
class Answer:
    text: str
    seconds: float  # to the first token
    prompt_tokens: int


def answer_of_a_new_server(file: Path, question: str, cache_dir: str) -> Answer:
    with running_server(file, "--cache-dir", cache_dir) as (_, port), client_at(port) as client:
        started = time.perf_counter()
        stream = client.chat.completions.create(
            model="model",
            messages=[{"role": "user", "content": question}],
            max_tokens=32,
            temperature=0,
            stream=True,
            stream_options={"include_usage": True},
        )
        text = ""
        seconds = 0.0
        prompt_tokens = 0
        for chunk in stream:
            if chunk.usage:
                prompt_tokens = chunk.usage.prompt_tokens
            for choice in chunk.choices:
                if choice.delta.role:  # a keep-alive has none
                    seconds = time.perf_counter() - started
                text += choice.delta.content or getattr(choice.delta, "reasoning_content", "")
    return Answer(text, seconds, prompt_tokens)


@click.command(help=__doc__)
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--text", type=click.File(encoding="utf-8"), required=True)
@click.option("--tokens", type=click.IntRange(1), default=8000, show_default=True)
def main(file: Path, text: TextIO, tokens: int) -> None:
    vocabulary = Vocabulary(read(file))
    ids = vocabulary.encode(text.read(_MOST_CHARACTERS_A_TOKEN * tokens), add_special=False)
    question = f"{vocabulary.text_of(ids[:tokens])}\n\nSummarize this text."
    with tempfile.TemporaryDirectory() as folder:
        first = answer_of_a_new_server(file, question, folder)
        stored = sum(path.stat().st_size for path in Path(folder).glob("*/*"))
        second = answer_of_a_new_server(file, question, folder)
    click.echo(f"{first.prompt_tokens:,} tokens take {format_size(stored)} on disk.")
    click.echo(f"first token, prefilled   {first.seconds:.2f} s")
    click.echo(f"after the restart        {second.seconds:.2f} s")
    click.echo(f"ratio                    {second.seconds / first.seconds:.4f}")
    if second.text != first.text:
        raise click.ClickException(f"The replies differ: {first.text!r} and {second.text!r}.")
    click.echo("The replies are the same.")


if __name__ == "__main__":
    main()
