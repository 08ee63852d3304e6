"""What both commands share: safe printing, errors with no traceback, and common options."""

import errno
import io
import json
import logging
import re
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

from shamanq_formats import ShamanQError

_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")

any_path = click.Path(readable=False, path_type=Path)  # the command says what is wrong with it
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
backend_option = click.option(
    "--backend",
    type=click.Choice(["auto", "cpu", "triton", "reference"]),
    default="auto",
    help="auto takes triton where there is a GPU, and else cpu; reference is plain torch.",
)


def complete_path(_context: object, _parameter: object, begun: str) -> list[CompletionItem]:
    """Let the shell offer files, for a value that may also be a name on the Hub."""
    return [CompletionItem(begun, type="file")]


def printable(text: str) -> str:
    """Spell out control characters, so that no text can drive the terminal."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def piped_input() -> io.TextIOWrapper:
    assert isinstance(sys.stdin, io.TextIOWrapper)
    sys.stdin.reconfigure(encoding="utf-8-sig", errors="surrogateescape")
    return sys.stdin


def say(message: str) -> None:
    click.echo(printable(message), err=True)


def print_json(result: Any) -> None:
    click.echo(json.dumps(result if isinstance(result, dict) else asdict(result)))


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


_NOTICES = _Notices()


class Commands(click.Group):
    def way_out_of_memory(self, command: str | None) -> str:
        """Return what a user can do when this command has run out of memory."""
        return "Lower --context, free some memory, or use a smaller file."

    def invoke(self, ctx: click.Context) -> Any:
        logger = logging.getLogger("shamanq")
        logger.addHandler(_NOTICES)
        logging.getLogger("shamanq.progress").setLevel(logging.INFO)
        if isinstance(sys.stdout, io.TextIOWrapper):
            # Windows would write a pipe or a file in a code page that few replies fit.
            encoding = "utf-8" if sys.platform == "win32" else None
            sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except ShamanQError as error:
            raise click.ClickException(printable(str(error))) from error
        except MemoryError as error:
            way_out = self.way_out_of_memory(ctx.invoked_subcommand)
            raise click.ClickException(f"Out of memory. {way_out}") from error
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EACCES, errno.EROFS):
                raise
            where = f" ({error.filename})" if error.filename else ""
            way_out = "Check the free space and the permissions there and in TMPDIR."
            raise click.ClickException(printable(f"{error.strerror}{where}. {way_out}")) from error
        finally:
            logger.removeHandler(_NOTICES)
