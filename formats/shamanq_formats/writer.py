"""Write a .sqpk file.

The container is laid out here, since the safetensors package neither aligns tensors to cache
lines nor takes BF16 from NumPy.
"""

import hashlib
import json
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from .atomic import written_aside
from .dtypes import Array, dtype_name
from .manifest import ASSET_PREFIX, FORMAT_NAME, USUAL_VERSION, Manifest
from .reader import read

_ALIGNMENT = 64


def write(
    path: Path,
    manifest: Manifest,
    tensors: Mapping[str, Array],
    assets: Mapping[str, str],
    *,
    free_tensors: Callable[[], None] = lambda: None,
) -> None:
    """Write under a temporary name, check the result by reading it, and then rename it.

    `free_tensors` is called before the check, so that the model need not be in memory twice.
    """
    with written_aside(path) as aside:
        _write_unchecked(aside, manifest, _in_order(tensors, assets))
        free_tensors()
        read(aside)


def written_size(
    manifest: Manifest, tensors: Mapping[str, Array], assets: Mapping[str, str]
) -> int:
    """Return the bytes that `write` would write."""
    ordered = _in_order(tensors, assets)
    return len(_header(manifest, ordered)) + sum(array.nbytes for array in ordered.values())


def _write_unchecked(path: Path, manifest: Manifest, tensors: Mapping[str, Array]) -> None:
    with path.open("wb") as file:
        file.write(_header(manifest, tensors))
        for array in tensors.values():
            file.write(array.data)


def _in_order(tensors: Mapping[str, Array], assets: Mapping[str, str]) -> dict[str, Array]:
    stored = {name: np.asarray(array, order="C") for name, array in tensors.items()}
    for name, text in assets.items():
        stored[ASSET_PREFIX + name] = np.frombuffer(zlib.compress(text.encode(), 9), np.uint8)
    # safetensors allows no gaps, so the tensors that keep the alignment go first.
    return dict(sorted(stored.items(), key=lambda item: -np.gcd(item[1].nbytes, _ALIGNMENT)))


def _header(manifest: Manifest, tensors: Mapping[str, Array]) -> bytes:
    entries: dict[str, Any] = {}
    checks: dict[str, Any] = {}
    offset = 0
    for name, array in tensors.items():
        kind = {"dtype": dtype_name(array), "shape": array.shape}
        entries[name] = {**kind, "data_offsets": [offset, offset + array.nbytes]}
        checks[name] = {**kind, "crc32": zlib.crc32(array.data)}
        offset += array.nbytes
    text = _compact({**asdict(manifest), "tensors": checks})
    metadata = {
        "format": FORMAT_NAME,
        "format_version": str(max(manifest.earliest_version, USUAL_VERSION)),
        "manifest": text,
        "manifest_sha256": hashlib.sha256(text.encode()).hexdigest(),
    }
    header = _compact({"__metadata__": metadata, **entries}).encode()
    header += b" " * (-(len(header) + 8) % _ALIGNMENT)
    return len(header).to_bytes(8, "little") + header


def _compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))
