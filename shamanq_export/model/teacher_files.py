"""The files that a teacher is read from: hash its settings, and notice when any file changes."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from shamanq_formats import ShamanQError

from .origin import GENERATION_CONFIG, Origin, base_and_adapter, folder_of, optional_file
from .tokenizer import VOCABULARY_FILES, tokenizer_origin

# What transformers reads again each time that a copy of the model is loaded.
_RELOADED = (
    "config.json",
    GENERATION_CONFIG,
    "adapter_*",
    "pytorch_model*",
    "*.safetensors",
    "*.safetensors.index.json",
)
_TOKENIZER_SETTINGS = (
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.jinja",
    "chat_template.json",
)
_BOOKKEEPING_KEYS = ("transformers_version", "_from_model_config", "_name_or_path", "name_or_path")


class FileWatch:
    """Notices that a local teacher's files have changed since it was made.

    A run reads the weights many times, and hashes them only once. Files from the Hub need no
    watch, since those of one revision never change.
    """

    def __init__(self, origin: Origin) -> None:
        base, _ = base_and_adapter(origin)
        self._folders = {Path(name).resolve() for name in (origin.name, base.name)}
        self._stamps = self._present_stamps()

    def check(self) -> None:
        present = self._present_stamps()
        if changed := {path for path, _ in present ^ self._stamps}:
            raise ShamanQError(
                f"{min(changed)} changed while it was being read. Nothing that came from the "
                "changed file was kept. Put the earlier one back, and run the same command again."
            )

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Check after the body. If that fails, a changed file is named as the likelier cause."""
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()

    def _present_stamps(self) -> set[tuple[Path, tuple[int, ...]]]:
        """No program can set a file's change time, so this also sees a copy with `cp -p`."""
        stamps: set[tuple[Path, tuple[int, ...]]] = set()
        for folder in self._folders:
            for path in (path for pattern in _RELOADED for path in folder.glob(pattern)):
                with suppress(FileNotFoundError):
                    status = path.stat()
                    times = status.st_mtime_ns, status.st_ctime_ns
                    stamps.add((path, (status.st_ino, status.st_size, *times)))
        return stamps


def hash_settings_files(origin: Origin) -> dict[str, str]:
    """Return a hash of each file that is read of a teacher, beside its config and weights.

    The files are hashed as they are written, and not as transformers reads them, so that the
    result is the same under any version of it. The tokenizer must have been loaded before.
    """
    base, _ = base_and_adapter(origin)
    of_tokenizer = tokenizer_origin(origin)
    has_whole_tokenizer = optional_file(of_tokenizer, "tokenizer.json") is not None
    vocabulary = ("tokenizer.json",) if has_whole_tokenizer else VOCABULARY_FILES
    paths = {
        name: optional_file(of_tokenizer, name) for name in (*vocabulary, *_TOKENIZER_SETTINGS)
    }
    paths[GENERATION_CONFIG] = optional_file(base, GENERATION_CONFIG)
    for path in folder_of(of_tokenizer).glob("additional_chat_templates/*.jinja"):
        paths[f"additional_chat_templates/{path.name}"] = path
    for name in _code_files(base):
        paths[name] = optional_file(base, name)
    return {name: _hash_of(path) for name, path in sorted(paths.items()) if path}


def _code_files(origin: Origin) -> set[str]:
    """Return the modules that a trusted model's config names."""
    if not origin.trusted:
        return set()
    config = json.loads((folder_of(origin) / "config.json").read_bytes())
    classes = config.get("auto_map", {}).values()
    return {f"{name.rpartition('.')[0]}.py" for name in classes if isinstance(name, str)}


def _hash_of(path: Path) -> str:
    """Line endings and the layout of JSON differ between machines, and mean nothing."""
    data = path.read_bytes().replace(b"\r\n", b"\n")
    if path.suffix == ".json":
        with suppress(ValueError, AttributeError):
            settings = json.loads(data).items()
            kept = {key: value for key, value in settings if key not in _BOOKKEEPING_KEYS}
            data = json.dumps(kept, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:16]
