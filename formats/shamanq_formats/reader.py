"""Open a .sqpk file. Nothing is handed out until every check has passed."""

import hashlib
import mmap
import os
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .container import map_file, parse_json, read_header, view_tensors
from .dtypes import Array, dtype_name
from .errors import (
    ChecksumError,
    FormatError,
    ManifestError,
    NotSqpkError,
    ShamanQError,
    VersionError,
)
from .filters import SEGMENT
from .manifest import ASSET_PREFIX, FORMAT_NAME, FORMAT_VERSION, Manifest, tensor_name
from .schema import MAX_ASSET_BYTES, check_asset_names, mapping, parse_manifest, require

_WAYS_OUT: dict[type[FormatError], str] = {
    FormatError: "Give the path of a .sqpk file.",
    NotSqpkError: "Make a .sqpk file with `shamanq-export quantize` and `pack`.",
    VersionError: "Upgrade shamanq to open it.",
}
_WORTH_THREADS = 256 << 20  # bytes
_DAMAGED = "The file is damaged: copy, download or pack it again."


@dataclass(frozen=True, slots=True)
class PackedFile:
    manifest: Manifest
    tensors: dict[str, Array]  # views of the mapped file
    assets: dict[str, str]
    format_version: int
    data: mmap.mmap  # all of it
    seal: tuple[int, bytes] | None  # of a mapped file: where its checksum lies, and what it was
    path: Path | None = None

    @property
    def size(self) -> int:
        return len(self.data)

    def check_unchanged(self) -> None:
        """Raise if the mapped file was written over. This is quick enough to call at every step."""
        if self.seal is None:
            return
        offset, checksum = self.seal
        if self.data.size() != self.size or self.data[offset : offset + len(checksum)] != checksum:
            raise ShamanQError(
                "The model's file was written over while it was in use. Open it again. "
                "To replace a file that is in use, rename the new one over it."
            )

    def parts(self, module: str) -> dict[str, Array]:
        """Return the tensors of one layer or table, by their short names."""
        module = self.manifest.tied.get(module, module)
        record = self.manifest.layers.get(module) or self.manifest.tables[module]
        return {part: self.tensors[tensor_name(module, record, part)] for part in record.tensors()}

    def plain_tensors(self) -> dict[str, Array]:
        """Return the model's other parameters, under the names that transformers gives them."""
        packed = self.manifest.packed_tensors()
        return {name: array for name, array in self.tensors.items() if name not in packed}


def read(path: str | os.PathLike[str], copy_below: int = 0) -> PackedFile:
    """Open and check a file. It is mapped, unless it has fewer bytes than `copy_below`."""
    with _named(path):
        data = map_file(Path(path), copy_below)
        return replace(_read(data, is_mapped=len(data) >= copy_below), path=Path(path))


def read_bytes(data: memoryview, name: str) -> PackedFile:
    memory = mmap.mmap(-1, max(1, data.nbytes), access=mmap.ACCESS_COPY)
    memory.write(data)
    with _named(name):
        return _read(memory, is_mapped=False)


@contextmanager
def _named(path: object) -> Iterator[None]:
    """Add the file's name and the way out to any FormatError."""
    try:
        yield
    except FormatError as error:
        way_out = _WAYS_OUT.get(type(error), _DAMAGED)
        raise type(error)(f"Cannot open {path}: {error}. {way_out}") from None


def _read(data: mmap.mmap, *, is_mapped: bool) -> PackedFile:
    header, start = read_header(data)
    metadata = mapping(header.pop("__metadata__", {}), "the metadata")
    version = _version(metadata)
    raw = _verified_manifest(metadata)
    manifest = parse_manifest(raw)
    require(
        manifest.earliest_version <= version, f"it holds more than format version {version} can"
    )
    tensors = view_tensors(data, header, start)
    _verify_tensors(tensors, mapping(raw.get("tensors"), "the list of tensors"))
    _check_against_manifest(manifest, tensors)
    assets = _take_assets(tensors)
    require("tokenizer.json" in assets, "it holds no tokenizer")
    checksum = metadata["manifest_sha256"].encode()  # it covers those of the tensors
    offset = max(0, data.find(checksum, 0, start))
    seal = (offset, data[offset : offset + len(checksum)]) if is_mapped else None
    return PackedFile(manifest, tensors, assets, version, data, seal)


def _version(metadata: dict[str, Any]) -> int:
    if metadata.get("format") != FORMAT_NAME:
        raise NotSqpkError("this is a plain safetensors file with no .sqpk manifest")
    text = str(metadata.get("format_version"))
    require(text.isdecimal() and len(text) < 9 and int(text) > 0, "its format version is invalid")
    if int(text) > FORMAT_VERSION:
        raise VersionError(f"it has format version {text}; this release reads {FORMAT_VERSION}")
    return int(text)


def _verified_manifest(metadata: dict[str, Any]) -> dict[str, Any]:
    text = str(metadata.get("manifest")).encode(errors="replace")
    if hashlib.sha256(text).hexdigest() != metadata.get("manifest_sha256"):
        raise ChecksumError("the manifest fails its checksum")
    return parse_json(text, "the manifest")


def _verify_tensors(tensors: dict[str, Array], checks: dict[str, Any]) -> None:
    require(tensors.keys() == checks.keys(), "the header and the manifest list different tensors")
    checksums = _checksums(tensors)
    for name, array in tensors.items():
        check = mapping(checks[name], name)
        require(
            (check.get("dtype"), check.get("shape")) == (dtype_name(array), list(array.shape)),
            f"the header and the manifest disagree on {name}",
        )
        if checksums[name] != check.get("crc32"):
            raise ChecksumError(f"tensor {name} fails its checksum")


def _checksums(tensors: dict[str, Array]) -> dict[str, int]:
    views = [array.data for array in tensors.values()]
    if sum(view.nbytes for view in views) < _WORTH_THREADS:
        return dict(zip(tensors, map(zlib.crc32, views), strict=True))
    with ThreadPoolExecutor(min(8, os.cpu_count() or 1)) as pool:
        return dict(zip(tensors, pool.map(zlib.crc32, views), strict=True))


def _check_against_manifest(manifest: Manifest, tensors: dict[str, Array]) -> None:
    for name, (dtypes, shape) in manifest.packed_tensors().items():
        require(name in tensors, f"tensor {name} is missing")
        require(
            dtype_name(tensors[name]) in dtypes and tensors[name].shape == shape,
            f"tensor {name} does not have the type and shape that the manifest's sizes call for",
        )
    for taps in {module.filter.taps for module in manifest.modules.values() if module.filter}:
        require(bool(np.isfinite(tensors[taps]).all()), f"the filter's {taps} are not finite")
    for name, table in manifest.tables.items():
        if table.filter:
            wanted = np.repeat(table.filter.rates, SEGMENT)[: table.rows]
            require(
                np.array_equal(np.sort(tensors[f"{name}.row_rates"])[::-1], wanted),
                f"the rates of the rows of {name} are not those of its segments",
            )
        if table.frequent_rows:
            ids = tensors[f"{name}.frequent_ids"].astype(np.int64)
            require(
                bool(ids[0] >= 0 and ids[-1] < table.rows and (np.diff(ids) > 0).all()),
                f"the frequent rows of {name} are out of order or out of range",
            )
        if table.tiers:
            counts = np.bincount(tensors[f"{name}.row_bits"], minlength=1 + len(table.tiers))
            require(counts.tolist() == [0, *table.tiers], f"the tiers of {name} are miscounted")


def _take_assets(tensors: dict[str, Array]) -> dict[str, str]:
    """Remove the assets from `tensors`, and inflate them.

    `unpack` writes them as files, so their names are checked.
    """
    names = [name.removeprefix(ASSET_PREFIX) for name in tensors if name.startswith(ASSET_PREFIX)]
    check_asset_names(names)
    assets = {}
    room = 3 * MAX_ASSET_BYTES
    for name in names:
        assets[name] = _inflate(name, tensors.pop(ASSET_PREFIX + name))
        room -= len(assets[name])
        require(room >= 0, "its assets are too large")
    return assets


def _inflate(name: str, compressed: Array) -> str:
    inflater = zlib.decompressobj()
    try:
        text = inflater.decompress(compressed.data, MAX_ASSET_BYTES)
        require(inflater.eof, f"{name} is incomplete or above {MAX_ASSET_BYTES:,} bytes")
        return text.decode()
    except (zlib.error, UnicodeDecodeError) as error:
        raise ManifestError(f"{name} is not compressed UTF-8") from error
