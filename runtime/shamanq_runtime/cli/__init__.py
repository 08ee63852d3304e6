"""shamanq-run. Commands parse, call and print."""

from dataclasses import asdict
from typing import Any, TextIO

import click

from shamanq_formats.sizes import format_size

from ..benchmark import LookupSpeeds, Speeds, measure, measure_lookup
from ..engines.protocol import Backend
from ..engines.selection import open_engine
from ..info import installation
from ..loading import load, open_file
from .console import Commands, json_option, piped_input, print_json, printable
from .hub_commands import list_models, pull
from .options import model_options, sampling_options, schema_option
from .serve import serve


@click.group(cls=Commands)
@click.version_option(package_name="shamanq")
def main() -> None:
    """Run a .sqpk model. FILE is a path, or org/repo or org/repo/file.sqpk on the Hub.

    Sampling options default to the model's generation config.
    """


@main.command()
@model_options
@click.option("--prompt", required=True, help="The raw text to continue; - reads standard input.")
@click.option("--max-tokens", type=click.IntRange(1), default=128, show_default=True)
@sampling_options
@schema_option
@json_option
def generate(
    file: str,
    backend: Backend,
    threads: int | None,
    context: int | None,
    kv_bits: int | None,
    prompt: str,
    as_json: bool,
    **options: Any,
) -> None:
    """Continue a raw prompt."""
    model = load(file, backend=backend, threads=threads, context=context, kv_bits=kv_bits)
    if prompt == "-":
        prompt = piped_input().read()
    if as_json:
        print_json({**asdict(model.generate(prompt, **options)), "backend": model.backend})
        return
    pieces = model.stream(prompt, **options)
    if options["json_schema"] is None:
        click.echo(printable(prompt), nl=False)
    for piece in pieces:
        click.echo(printable(piece.text), nl=False)
    click.echo()


@main.command()
@model_options
@click.argument("prompt", required=False)
@click.option("--system", help="The system prompt.")
@click.option("--thinking/--no-thinking", default=None, help="For templates that have the switch.")
@click.option(
    "--max-tokens", type=click.IntRange(1), help="Of one reply.  [default: 128 for a base model]"
)
@sampling_options
@schema_option
@json_option
def chat(
    file: str,
    backend: Backend,
    threads: int | None,
    context: int | None,
    kv_bits: int | None,
    prompt: str | None,
    system: str | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Talk with the model. /help lists the commands.

    With a PROMPT, a pipe or both, it gives one answer and ends.
    """
    from .chat import Chat, one_question

    question = one_question(prompt)
    if as_json and question is None:
        raise click.UsageError("--json needs a PROMPT or a pipe.")
    model = load(file, backend=backend, threads=threads, context=context, kv_bits=kv_bits)
    session = Chat(model, system, options)
    if question is None:
        session.run()
    else:
        session.answer_once(question, as_json=as_json)


main.add_command(serve)
main.add_command(pull)
main.add_command(list_models)


@main.command()
@model_options
@click.option("--prompt-tokens", type=click.IntRange(1), default=512, show_default=True)
@click.option("--gen-tokens", type=click.IntRange(1), default=128, show_default=True)
@click.option(
    "--depth",
    type=click.IntRange(0),
    default=0,
    show_default=True,
    help="Tokens in the KV cache before decoding.",
)
@click.option(
    "--parallel",
    type=click.IntRange(1),
    default=1,
    show_default=True,
    help="Sequences that decode together.",
)
@click.option("--repeats", type=click.IntRange(1), default=3, show_default=True)
@click.option(
    "--prompt-file",
    type=click.File(encoding="utf-8-sig", errors="surrogateescape"),
    help="Time the reply to this text instead, with prompt lookup and without.",
)
@json_option
def bench(
    file: str,
    backend: Backend,
    threads: int | None,
    context: int | None,
    kv_bits: int | None,
    prompt_file: TextIO | None,
    as_json: bool,
    **work: int,
) -> None:
    """Time prefill and decode."""
    packed = open_file(file, backend)
    engine = open_engine(packed, backend, threads, context, kv_bits)
    if prompt_file:
        lengths = {name: work[name] for name in ("gen_tokens", "repeats")}
        speeds: Speeds | LookupSpeeds = measure_lookup(
            packed, engine, prompt_file.read(), **lengths
        )
    else:
        speeds = measure(packed, engine, **work)
    if as_json:
        print_json(speeds)
        return
    click.echo(f"backend  {speeds.backend}, {speeds.threads} threads")
    if isinstance(speeds, LookupSpeeds):
        click.echo(f"reply    {speeds.reply_tokens} tokens")
        click.echo(f"plain    {speeds.plain_decode_tokens_per_s:.1f} tokens/s")
        remark = f"{speeds.lookup_speedup:.2f} times as fast with prompt lookup"
    else:
        click.echo(f"prefill  {speeds.prefill_tokens_per_s:.1f} tokens/s")
        remark = f"{speeds.decode_gb_per_s:.1f} GB/s of weights"
    click.echo(f"decode   {speeds.decode_tokens_per_s:.1f} tokens/s, {remark}")


@main.command()
@json_option
def info(as_json: bool) -> None:
    """Print what a bug report needs: versions, the machine, and each back end's state."""
    facts = installation()
    if as_json:
        print_json(facts)
        return
    lines = {name: version or "not installed" for name, version in facts["versions"].items()}
    lines["files"] = f"format versions 1 to {facts['format_version']}"
    lines["system"] = facts["system"]
    memory = format_size(facts["memory_bytes"])
    lines["machine"] = f"{facts['processor']}, {facts['threads']} threads, {memory}"
    for name, state in facts["backends"].items():
        verdict = "available" if state["available"] else "not available"
        if state["available"] and name == facts["default_backend"]:
            verdict = "the default"
        lines[f"--backend {name}"] = f"{verdict}: {state['detail']}"
    for name, text in lines.items():
        click.echo(printable(f"{name:20} {text}"))
