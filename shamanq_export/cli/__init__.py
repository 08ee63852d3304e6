"""shamanq-export. A command parses, calls and prints. It imports torch only once it runs."""

import signal
import threading
from typing import Any

import click

from shamanq_runtime.cli.console import Commands

from . import file_commands, run_commands, verify_command


class _Terminated(KeyboardInterrupt):
    pass


def _terminate(*_: object) -> None:
    raise _Terminated


class _StoppableCommands(Commands):
    """SIGTERM unwinds as Ctrl-C does, so that no half-written file stays behind."""

    def way_out_of_memory(self, command: str | None) -> str:
        way_out = "Free some memory, or raise the limit."
        if command == "unpack":
            return f"`unpack` holds 500 MB of weights at once, or one larger matrix. {way_out}"
        return way_out

    def invoke(self, ctx: click.Context) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return super().invoke(ctx)
        before = signal.signal(signal.SIGTERM, _terminate)
        try:
            return super().invoke(ctx)
        except _Terminated:
            raise click.ClickException("Stopped by SIGTERM. Run the same command again.") from None
        finally:
            signal.signal(signal.SIGTERM, before)


@click.group(cls=_StoppableCommands)
@click.version_option(package_name="shamanq")
def main() -> None:
    """Shrink a Hugging Face language model to one bit a weight or less."""


for _command in (
    run_commands.forecast,
    run_commands.quantize,
    run_commands.tune,
    file_commands.pack,
    verify_command.verify,
    file_commands.inspect,
    file_commands.unpack,
):
    main.add_command(_command)
