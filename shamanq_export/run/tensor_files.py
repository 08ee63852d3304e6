"""Safetensors and JSON files that carry their own checksums."""

import hashlib
import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside

Tensors = dict[str, Tensor]


def save_tensors(path: Path, tensors: Mapping[str, Tensor]) -> None:
    on_host = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
    with written_aside(path) as aside:
        try:
            save_file(on_host, aside, {"crc32": _checksum(on_host)})
        except SafetensorError as error:
            raise OSError(str(error)) from error


def load_tensors(path: Path) -> Tensors | None:
    """Return None if the file is missing or damaged. One with no metadata is taken unchecked."""
    if not is_readable(path):
        return None
    try:
        with safe_open(path, "pt") as file:
            tensors = {name: file.get_tensor(name) for name in file.offset_keys()}
            metadata = file.metadata()
    except (OSError, SafetensorError, RuntimeError, ValueError):
        return None
    is_sound = metadata is None or metadata.get("crc32") == _checksum(tensors)
    return tensors if is_sound else None


def save_json(path: Path, values: Mapping[str, Any]) -> None:
    text = json.dumps({**values, "sha256": digest(values)}, indent=2)
    with written_aside(path) as aside:
        aside.write_text(text + "\n", "utf-8")


def load_json(path: Path, *, checked: bool = True) -> dict[str, Any] | None:
    """Return a JSON object, or None if the file has none. `checked` also tests its checksum."""
    try:
        values = json.loads(path.read_bytes()) if is_readable(path) else None
    except ValueError:
        return None
    if not isinstance(values, dict):
        return None
    checksum = values.pop("sha256", None)
    return values if not checked or checksum == digest(values) else None


def digest(values: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()


def is_readable(path: Path) -> bool:
    """Say whether a file can be opened. One that we may not read raises an error instead.

    It must not pass for a damaged file, which a run would delete.
    """
    try:
        path.open("rb").close()
    except PermissionError as error:
        raise ShamanQError(f"No permission to read {path}. Ask its owner for it.") from error
    except OSError:
        return False
    return True


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    crc = 0
    for name, tensor in sorted(tensors.items()):
        crc = zlib.crc32(f"{name} {tensor.dtype} {list(tensor.shape)}".encode(), crc)
        if tensor.numel():
            crc = zlib.crc32(tensor.flatten().view(torch.uint8).numpy().data, crc)
    return f"{crc:08x}"
