"""What is known of a model's file while it is not loaded."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from shamanq_formats.manifest import Manifest
from shamanq_formats.reader import read

from ..engines.protocol import Backend
from ..engines.selection import expected_cache, open_engine
from ..generator import TextGenerator
from ..loading import local_path, open_file


@dataclass(frozen=True, slots=True, kw_only=True)
class Card:
    name: str
    manifest: Manifest
    template: str
    file_bytes: int
    modified: float
    context: int
    memory: int  # the file, and the KV cache of one full context
    load: Callable[[], TextGenerator]

    @property
    def digest(self) -> str:
        """A hash that changes with the file, and is made without reading it."""
        return hashlib.sha256(f"{self.name} {self.file_bytes} {self.modified}".encode()).hexdigest()


def card_of(
    source: str, backend: Backend, threads: int | None, context: int | None, kv_bits: int | None
) -> Card:
    """Check a file, so that a bad one shows at the start and not in some later request."""
    path = local_path(source)
    file = read(path)
    length, cache_bytes = expected_cache(file, backend, context, kv_bits)

    def load() -> TextGenerator:
        opened = open_file(path, backend)
        return TextGenerator(opened, open_engine(opened, backend, threads, context, kv_bits))

    return Card(
        name=Path(source).name.removesuffix(".sqpk"),
        manifest=file.manifest,
        template=file.assets.get("chat_template.jinja", ""),
        file_bytes=file.size,
        modified=path.stat().st_mtime,
        context=length,
        memory=file.size + cache_bytes,
        load=load,
    )
