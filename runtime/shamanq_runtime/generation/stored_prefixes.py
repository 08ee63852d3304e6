"""Keep the KV caches of finished texts on disk, so that they outlast the process.

A text is one file, with its tokens and all of its cache but the closed pages. Each closed page is a
file that is named by the tokens up to its end. So a conversation's next turn writes only its new
pages, and conversations share those of a common system prompt.
"""

import hashlib
import logging
from collections.abc import Iterable
from importlib.metadata import version

import numpy as np

from shamanq_formats.container import read_header
from shamanq_formats.reader import PackedFile

from ..engines.native.engine import NativeEngine
from ..engines.protocol import Cache, Engine, PageId, StorableCache
from ..kernels.cpu.abi import PAGE
from .cache_folder import CacheFolder, DamagedError, Members, bytes_on_disk
from .prefixes import Text, shared_length

_READ_FOR_ONE_RUN = 32  # reading so many tokens' pages is still much faster than running one
_ID = np.dtype("<i4")

_log = logging.getLogger("shamanq")


def stored_prefixes(
    folder: CacheFolder, file: PackedFile, engine: Engine
) -> "StoredPrefixes | None":
    """Return None if this engine's caches cannot be stored."""
    native = getattr(engine, "inner", engine)
    if not isinstance(native, NativeEngine):
        _log.warning("Only the native engine uses --cache-dir. This model's cache stays in memory.")
        return None
    _, header_bytes = read_header(file.data)
    identity = hashlib.sha256(file.data[:header_bytes])  # it holds the checksum of every tensor
    identity.update(f"{version('shamanq')} {native.target} {native.page_layout}".encode())
    return StoredPrefixes(folder, engine, identity.hexdigest()[:32])


class StoredPrefixes:
    """The texts of one model. Any thread may call it. Whatever goes wrong is only a miss."""

    def __init__(self, folder: CacheFolder, engine: Engine, model_key: str) -> None:
        self._folder = folder
        self._engine = engine
        self._model_key = model_key
        self._has_warned = False
        self._texts: dict[str, list[int]] = {}  # by the name of the file
        for name in folder.names(f"{model_key}-*.text"):
            try:
                self._texts[name] = np.frombuffer(folder.read(name, "ids")["ids"], _ID).tolist()
            except DamagedError:
                continue

    def keep(self, ids: list[int], cache: Cache) -> None:
        """Write a finished text's cache in the background. Such a cache no longer changes."""
        if cache.length >= PAGE:
            self._folder.writer.submit(self._write_or_warn, ids[: cache.length], cache)

    def flush(self) -> None:
        self._folder.writer.submit(lambda: None).result()

    def longest(self, ids: list[int], in_memory: int) -> Text | None:
        """Read the text that shares the most with `ids`, if it is worth more than `in_memory`."""
        texts = self._texts.copy()
        gains = {name: shared_length(ids, text) - in_memory for name, text in texts.items()}
        for name in sorted(texts, key=lambda name: (-gains[name], len(texts[name]))):
            if gains[name] >= max(PAGE, len(texts[name]) // _READ_FOR_ONE_RUN):
                try:
                    return texts[name], self._read(name, texts[name])
                except DamagedError:
                    self._forget(name)
        return None

    def _read(self, name: str, ids: list[int]) -> Cache:
        hashes = self._hashes_of_pages(ids)

        def read_page(page: PageId) -> bytes:
            return self._folder.read(_name_of(page, hashes), "page")["page"]

        cache = self._engine.new_cache()
        assert isinstance(cache, StorableCache)
        try:
            cache.restore(ids, self._folder.read(name), read_page)
        except (LookupError, ValueError) as error:
            raise DamagedError(name) from error
        return cache

    def _write_or_warn(self, ids: list[int], cache: Cache) -> None:
        try:
            self._write(ids, cache)
        except OSError as error:
            if not self._has_warned:
                _log.warning("Cannot write to --cache-dir: %s.", error.strerror)
            self._has_warned = True

    def _write(self, ids: list[int], cache: Cache) -> None:
        assert isinstance(cache, StorableCache)
        fields, pages = cache.dump()
        hashes = self._hashes_of_pages(ids)
        tokens = np.array(ids, _ID).tobytes()
        name = f"{self._model_key}-{hashlib.sha256(tokens).hexdigest()[:32]}.text"
        # In the order of their eviction: a text is of no use without its pages, and the first pages
        # are those that most other texts share.
        files: dict[str, Members] = {name: {"ids": tokens, **fields}}
        for page in sorted(pages, key=lambda page: -page.number):
            files[_name_of(page, hashes)] = {"page": pages[page]}
        if sum(map(bytes_on_disk, files.values())) > self._folder.most_bytes:
            return
        missing = self._folder.mark_used(files)
        self._folder.make_room(sum(bytes_on_disk(files[one]) for one in missing))
        for one in reversed(files):
            if one in missing:
                self._folder.write(one, files[one])
        self._folder.mark_used(files)
        self._replace_older(name, ids, present=self._folder.names("*.text"))

    def _replace_older(self, newest: str, ids: list[int], present: Iterable[str]) -> None:
        """Forget the texts that were evicted, and those that are a prefix of the newest."""
        on_disk = set(present)
        for name, text in self._texts.copy().items():
            if name != newest and (name not in on_disk or text == ids[: len(text)]):
                self._forget(name)
        self._texts[newest] = ids

    def _forget(self, name: str) -> None:
        self._texts.pop(name, None)
        self._folder.delete(name)

    def _hashes_of_pages(self, ids: list[int]) -> list[str]:
        """Return a hash for each closed page, of the model and of every token up to its end."""
        running = hashlib.sha256(self._model_key.encode())
        hashes = []
        for end in range(PAGE, len(ids) + 1, PAGE):
            running.update(np.array(ids[end - PAGE : end], _ID).tobytes())
            hashes.append(running.hexdigest()[:32])
        return hashes


def _name_of(page: PageId, hashes: list[str]) -> str:
    return f"{hashes[page.number]}-{page.kind}-{page.is_long:d}.page"
