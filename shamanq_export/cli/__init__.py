"""shamanq-export. Commands parse, call and print; heavy imports wait until one runs."""

import click

from shamanq_runtime.cli.console import Commands

from . import files, quantize, verify


@click.group(cls=Commands)
@click.version_option(package_name="shamanq")
def main() -> None:
    """Shrink a Hugging Face language model to one bit a weight or less."""


for _command in (quantize.quantize, files.pack, verify.verify, files.inspect, files.unpack):
    main.add_command(_command)
