"""The `verify` command."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from shamanq_formats import ShamanQError
from shamanq_formats.sizes import ceil_div
from shamanq_runtime.cli.console import any_path, backend_option, json_option, print_json, printable

from .preparation import prepare, trust_option

if TYPE_CHECKING:
    from ..evaluate.results import VerifyResult

_SHOWN_REPLIES = 6  # evenly spaced
_SHOWN_CHARACTERS = 160


@click.command()
@click.argument("file", type=any_path)
@click.option("--teacher", metavar="MODEL", help="[default: the model that FILE was made from]")
@click.option("--text", metavar="SOURCE", help="[default: fresh samples from the teacher]")
@click.option("--encoding", help="Of a text file that is not Unicode, such as cp1250.")
@click.option(
    "--join-rows", is_flag=True, help="Join rows, or a file's lines, by blank lines, as papers do."
)
@click.option("--seq-len", type=click.IntRange(2), help="Tokens in a sequence.")
@click.option("--windows", type=click.IntRange(1), help="Score only the first so many sequences.")
@click.option("--chat", is_flag=True, help="Also have both models answer plain questions.")
@click.option(
    "--prompts",
    metavar="FILE",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Your own for --chat: one on each line, or JSONL rows of `prompt` and `answers`.",
)
@click.option(
    "--against",
    metavar="FILE.gguf",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Also score this file of the same model, on the same tokens. Repeat for more.",
)
@click.option("--tasks", metavar="LIST", default="", help="lm-eval tasks, with commas; or `paper`.")
@click.option(
    "--task-folder",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Your own lm-eval task files.",
)
@click.option("--limit", type=click.IntRange(1), help="Examples of each task.")
@click.option(
    "--max-ppl-ratio",
    type=click.FloatRange(0, min_open=True),
    help="Fail above this multiple of the teacher's perplexity.",
)
@click.option("--report", metavar="PAGE.html", type=any_path, help="Also write a page with plots.")
@click.option("--device", help="For the teacher.  [default: cuda if there is one]")
@trust_option
@backend_option
@json_option
def verify(tasks: str, as_json: bool, **flags: Any) -> None:
    """Score FILE against its teacher, through the engine that users run."""
    prepare("verify")
    from ..evaluate.results import VerifyOptions
    from ..evaluate.verification import run_verification
    from .display import terminal_progress

    options = VerifyOptions(tasks=tasks.replace(",", " ").split(), **flags)
    with terminal_progress() as progress:
        result = run_verification(options, progress)
    if as_json:
        print_json(result)
    else:
        _print_scores(result, options.file)
    ratio = result.perplexity / result.teacher_perplexity
    if options.max_ppl_ratio and not ratio <= options.max_ppl_ratio:
        raise ShamanQError(
            f"Perplexity is {ratio:.3f} times the teacher's, above --max-ppl-ratio "
            f"{options.max_ppl_ratio:g}. More --bits or more calibration text lowers it."
        )


def _print_scores(result: "VerifyResult", file: Path) -> None:
    from ..evaluate.summary import PEER_TITLES, headline, peer_rows, score_rows, task_rows
    from .display import print_table

    if result.chat:
        for reply in result.chat.replies[:: ceil_div(result.chat.prompts, _SHOWN_REPLIES)]:
            click.echo(printable(reply.prompt))
            rows = [("  teacher", _brief(reply.teacher)), ("  student", _brief(reply.student))]
            print_table(None, rows)
            click.echo()
    print_table(None, score_rows(result))
    if result.against:
        click.echo()
        print_table(PEER_TITLES, peer_rows(result, file))
    if result.tasks:
        click.echo()
        print_table(("task", "metric", "teacher", "student"), task_rows(result))
    click.echo(f"\n{headline(result)}")


def _brief(reply: str) -> str:
    line = " ".join(reply.split())
    return line if len(line) <= _SHOWN_CHARACTERS else f"{line[:_SHOWN_CHARACTERS]}…"
