"""What is known of a model's file while it is not loaded."""

import hashlib
import json
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from shamanq_formats import ShamanQError
from shamanq_formats.manifest import Manifest
from shamanq_formats.reader import read

from ..chat.chat_format import ChatFormat
from ..engines.protocol import Backend
from ..engines.selection import expected_cache, open_engine
from ..generation.cache_folder import CacheFolder
from ..generation.stored_prefixes import stored_prefixes
from ..generator import TextGenerator
from ..infill import can_infill
from ..loading import local_path, open_file
from ..pooling import POOLING_ASSET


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
    infills: bool = False
    embeds: bool = False

    @property
    def digest(self) -> str:
        """A hash that changes with the file, and is made without reading it."""
        return hashlib.sha256(f"{self.name} {self.file_bytes} {self.modified}".encode()).hexdigest()

    def capabilities(self) -> list[str]:
        """Say what the model can do, in Ollama's words."""
        if self.embeds:
            return ["embedding"]
        abilities = {
            "completion": True,
            "tools": bool(self.template),
            "thinking": bool(self.template) and _reasons(self.template),
            "insert": self.infills,
        }
        return [name for name, is_able in abilities.items() if is_able]


def _reasons(template: str) -> bool:
    try:
        chat_format = ChatFormat(template, special_tokens={}, end_tokens=())
    except ShamanQError:
        return False
    return chat_format.reply.has_own_reasoning or chat_format.thinking.has_switch


def files_among(sources: Iterable[str]) -> list[str]:
    """Replace each folder by the .sqpk files in it."""
    files = []
    for source in sources:
        if not Path(source).is_dir():
            files.append(source)
            continue
        # A name with a leading dot is a file that is being written, or one of macOS's own.
        visible = (path for path in Path(source).iterdir() if not path.name.startswith("."))
        named = (path for path in visible if path.suffix.lower() == ".sqpk")
        inside = sorted(filter(Path.is_file, named))
        if not inside:
            raise ShamanQError(
                f"{source} holds no .sqpk file. If it is a run folder, make one with "
                "`shamanq-export pack`."
            )
        files += map(str, inside)
    return files


def card_of(
    source: str,
    backend: Backend,
    threads: int | None,
    context: int | None,
    kv_bits: int | None,
    cache_folder: CacheFolder | None = None,
) -> Card:
    """Check a file, so that a bad one shows at the start and not in some later request."""
    path = local_path(source)
    file = read(path)
    length, cache_bytes = expected_cache(file, backend, context, kv_bits)

    def load() -> TextGenerator:
        opened = open_file(path, backend)
        engine = open_engine(opened, backend, threads, context, kv_bits)
        stored = stored_prefixes(cache_folder, opened, engine) if cache_folder else None
        return TextGenerator(opened, engine, stored)

    return Card(
        name=re.sub(r"(?i)\.sqpk$", "", Path(source).name),
        manifest=file.manifest,
        template=file.assets.get("chat_template.jinja", ""),
        file_bytes=file.size,
        modified=path.stat().st_mtime,
        context=length,
        memory=file.size + cache_bytes,
        load=load,
        infills=can_infill(lambda token: _has_token(file.assets["tokenizer.json"], token)),
        embeds=POOLING_ASSET in file.assets,
    )


def _has_token(tokenizer_json: str, token: str) -> bool:
    """Look for a token in the text, since parsing every model's tokenizer would slow the start."""
    return any(json.dumps(token, ensure_ascii=plain) in tokenizer_json for plain in (False, True))
