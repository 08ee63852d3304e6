"""shamanq-run pull and list."""

from dataclasses import asdict
from datetime import datetime

import click

from shamanq_formats import ShamanQError
from shamanq_formats.reader import read
from shamanq_formats.sizes import format_size

from ..loading import HUB_NAME
from .console import json_option, print_json, printable, say


@click.command()
@click.argument("name", metavar="ORG/REPO[/FILE.sqpk]")
def pull(name: str) -> None:
    """Download a model from the Hub, and print its path. A download that broke off goes on."""
    from ..hub import download

    parts = HUB_NAME.fullmatch(name)
    if parts is None:
        raise ShamanQError(f"{name} is no name on the Hub. Write it as org/repo.")
    path = download(parts[1], parts[2])
    read(path)  # checks it
    click.echo(printable(str(path)))


@click.command("list")
@json_option
def list_models(as_json: bool) -> None:
    """List the models that have been downloaded."""
    from ..hub import cached_models

    models = cached_models()
    if as_json:
        print_json({"models": [asdict(model) for model in models]})
        return
    if not models:
        say("No model has been downloaded. `shamanq-run pull ORG/REPO` fetches one.")
    width = max((len(model.name) for model in models), default=0)
    for model in models:
        day = datetime.fromtimestamp(model.downloaded).date()
        click.echo(printable(f"{model.name:{width}}  {format_size(model.bytes):>9}  {day}"))
