"""The commands that make or read a .sqpk file: `pack`, `inspect` and `unpack`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from shamanq_formats.sizes import format_size
from shamanq_runtime.cli.console import any_path, json_option, print_json, printable
from shamanq_runtime.extras import require_extra

from .preparation import prepare

if TYPE_CHECKING:
    from ..api.inspect import FileSummary


@click.command()
@click.argument("run", type=any_path)
@click.option(
    "-o", "--output", metavar="FILE", type=any_path, required=True, help="The file to write."
)
@click.option(
    "--table-bits",
    metavar="BITS",
    type=float,
    help="For the embedding and head: 2 to 8, or 16 to keep them as they were.  "
    "[default: the run's own, or 4]",
)
@click.option(
    "--model-card", metavar="README.md", type=any_path, help="Also write a card for the Hub."
)
@json_option
def pack(
    run: Path, output: Path, table_bits: float | None, model_card: Path | None, as_json: bool
) -> None:
    """Turn the finished run folder RUN into one self-contained file."""
    prepare("pack")
    from ..api.pack import pack as pack_run
    from ..config.settings import RecipeError, check_table_bits

    if table_bits not in (None, 16):
        try:
            check_table_bits(table_bits)
        except RecipeError as error:
            raise click.BadParameter(str(error), param_hint="--table-bits") from None
    summary = pack_run(run, output, table_bits=table_bits, model_card=model_card)
    if as_json:
        print_json(summary)
    else:
        click.echo(f"{printable(str(output))}: {_size_line(summary)}")


@click.command()
@click.argument("file", type=any_path)
@json_option
def inspect(file: Path, as_json: bool) -> None:
    """Check FILE, and show what it holds."""
    from shamanq_formats.reader import read

    from ..api.inspect import summarize

    summary = summarize(read(file))
    if as_json:
        print_json(summary)
        return
    require_extra("export", "`inspect` without --json", "rich")
    from .display import print_table

    facts = [
        ("model", f"{summary.model} ({summary.model_type}, {summary.parameters:,} parameters)"),
        ("size", _size_line(summary)),
        ("tables", f"{summary.table_bpw:.2f} bits a value in the embedding and head"),
        ("format", f"version {summary.format_version}, checksums good"),
    ]
    parts = [
        (part, format_size(size), f"{size / summary.file_bytes:.0%}")
        for part, size in summary.bytes_by_part.items()
    ]
    layers = [
        (
            name,
            f"{layer['rows']} × {layer['columns']}",
            _form(layer),
            f"{layer['bpw']:.2f}",
            _percent(layer["error"]),
        )
        for name, layer in summary.layers.items()
    ]
    print_table(None, facts)
    for header, rows in (
        (("part", "size", "share"), parts),
        (("layer", "shape", "form", "bits", "fit error"), layers),
    ):
        click.echo()
        print_table(header, rows)


@click.command()
@click.argument("file", type=any_path)
@click.option("-o", "--output", metavar="DIR", type=any_path, required=True, help="A new folder.")
def unpack(file: Path, output: Path) -> None:
    """Expand FILE into a dense FP32 checkpoint for stock transformers."""
    require_extra("export", "`unpack`", "safetensors")
    from shamanq_formats.reader import read

    from ..api.unpack import unpack as unpack_file

    unpack_file(read(file), output)
    click.echo(printable(str(output)))


def _size_line(summary: "FileSummary") -> str:
    return (
        f"{format_size(summary.file_bytes)}; {summary.bpw:.3f} bits a weight in the "
        f"layers, {summary.file_bpw:.2f} over the whole file"
    )


def _form(layer: dict[str, Any]) -> str:
    stages = layer["stages"]
    rank = layer["rank"]
    if layer["filter"]:
        return "filtered"
    return f"{stages} × rank {rank // stages}" if stages > 1 else f"rank {rank}"


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"
