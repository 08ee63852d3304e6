"""shamanq-run serve."""

from pathlib import Path
from typing import Any, cast

import click

from shamanq_formats.sizes import parse_size

from ..engines.protocol import Backend
from ..extras import require_extra
from ..options import Options
from .console import any_path, complete_path, say
from .options import engine_options, sampling_options


@click.command()
@click.argument(
    "files", metavar="FILE_OR_FOLDER...", nargs=-1, required=True, shell_complete=complete_path
)
@engine_options
@click.option("--host", default="127.0.0.1", show_default=True)
@click.option("--port", type=click.IntRange(0, 65535), default=8080, show_default=True)
@click.option("--api-key", envvar="SHAMANQ_API_KEY", show_envvar=True, help="Clients must send it.")
@click.option(
    "--allow-origin",
    "origins",
    metavar="ORIGIN",
    multiple=True,
    help="Let pages from here use the server, such as http://localhost:3000.",
)
@click.option(
    "--parallel",
    type=click.IntRange(1),
    default=4,
    show_default=True,
    help="Requests that run together.",
)
@click.option(
    "--max-queue",
    type=click.IntRange(0),
    default=32,
    show_default=True,
    help="Requests that may wait.",
)
@click.option(
    "--max-memory",
    metavar="SIZE",
    help="For the loaded models, such as 6GB.  [default: three quarters of the memory]",
)
@click.option(
    "--cache-memory",
    metavar="SIZE",
    help="For the KV caches of earlier requests.  [default: about a quarter of the memory]",
)
@click.option(
    "--cache-dir",
    type=any_path,
    metavar="FOLDER",
    help="Keep those caches here too, so that they outlast a restart. It holds conversations.",
)
@click.option(
    "--cache-dir-size",
    metavar="SIZE",
    default="10GB",
    show_default=True,
    help="The most that --cache-dir may take.",
)
@click.option("--max-tokens", type=click.IntRange(1), help="Of one reply.")
@sampling_options
def serve(
    files: tuple[str, ...],
    backend: Backend,
    threads: int | None,
    context: int | None,
    kv_bits: int | None,
    host: str,
    port: int,
    api_key: str | None,
    origins: tuple[str, ...],
    parallel: int,
    max_queue: int,
    max_memory: str | None,
    cache_memory: str | None,
    cache_dir: Path | None,
    cache_dir_size: str,
    **defaults: Any,
) -> None:
    """Serve OpenAI's, Anthropic's and Ollama's APIs, and a chat page.

    Each file is a model, under the file's name. A folder stands for the .sqpk files in it.
    --max-tokens and the sampling options apply where a request gives none.
    """
    require_extra("serve", "`serve`", "starlette", "uvicorn", "pydantic", "prometheus_client")
    from ..generation.cache_folder import CacheFolder
    from ..server.app import Settings
    from ..server.cards import card_of, files_among
    from ..server.library import open_library
    from ..server.listening import listen

    settings = Settings(
        api_key=api_key,
        origins=[origin.rstrip("/") for origin in origins],
        parallel=parallel,
        max_queue=max_queue,
        defaults=cast(Options, defaults),
    )
    budget = None if max_memory is None else parse_size(max_memory)
    cache_bytes = None if cache_memory is None else parse_size(cache_memory)
    cache_folder = CacheFolder(cache_dir, parse_size(cache_dir_size)) if cache_dir else None
    cards = [
        card_of(file, backend, threads, context, kv_bits, cache_folder)
        for file in files_among(files)
    ]
    listen(open_library(cards, budget, backend, cache_bytes), settings, host, port, say)
