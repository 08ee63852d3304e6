"""Refuse a folder that holds two different sets of weights, where transformers would pick one."""

import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import torch
from huggingface_hub import file_exists
from safetensors import safe_open
from torch import Tensor

from shamanq_formats import ShamanQError

from .origin import Origin, base_and_adapter, loading_errors_explained, optional_file, optional_json

_SAFETENSORS = "model.safetensors"
_PICKLE = "pytorch_model.bin"
_ROUNDING = 2**-7  # the two formats may hold one model in different precisions


def check_weight_files(origin: Origin) -> None:
    """Refuse a single file beside shards, and a tensor that is in two shards. No weight is read."""
    base, _ = base_and_adapter(origin)
    folder = Path(base.name)
    with loading_errors_explained(base.name, "weights"):
        if not folder.is_dir():
            _check_on_the_hub(base)
            return
        for single in _SAFETENSORS, _PICKLE:
            shards = [path for path in _shards(folder, single) if path.exists()]
            if shards and (folder / single).exists():
                raise _two_checkpoints(base, single, f"{single}.index.json with {shards[0].name}")
        holders: dict[str, str] = {}
        for shard in _shards(folder, _SAFETENSORS):
            for name in _tensor_names(shard):
                if holders.setdefault(name, shard.name) != shard.name:
                    raise _two_checkpoints(base, holders[name], f"{shard.name}, both with {name}")


def check_formats_agree(origin: Origin) -> None:
    """Refuse a local folder whose safetensors and PyTorch files hold different weights.

    Many folders have one model in both formats, so only their values can tell.
    """
    base, _ = base_and_adapter(origin)
    folder = Path(base.name)
    safe_files = _files_of(folder, _SAFETENSORS)
    if not safe_files:
        return
    with loading_errors_explained(base.name, "weights"):
        holders = {name: path for path in safe_files for name in _tensor_names(path)}
        for path in _files_of(folder, _PICKLE):
            for name, theirs in _pickled_tensors(path):
                if name in holders and not _is_same(_read(holders[name], name), theirs):
                    raise _two_checkpoints(base, holders[name].name, path.name)


def _check_on_the_hub(origin: Origin) -> None:
    index = optional_json(origin, f"{_SAFETENSORS}.index.json")
    shard = min(set(index.get("weight_map", {}).values()) - {_SAFETENSORS}, default=None)
    has_both = False
    with suppress(OSError):  # with no network, the cache holds only what was loaded before
        has_both = shard is not None and all(
            file_exists(origin.name, name, revision=origin.revision)
            for name in (_SAFETENSORS, shard)
        )
    if has_both:
        raise _two_checkpoints(origin, _SAFETENSORS, f"{_SAFETENSORS}.index.json with {shard}")


def _shards(folder: Path, single: str) -> list[Path]:
    """Return the files that an index names. Some folders have an index of their single file."""
    index = optional_file(Origin(str(folder)), f"{single}.index.json") if folder.is_dir() else None
    names = set(json.loads(index.read_bytes())["weight_map"].values()) if index else set()
    return [folder / name for name in sorted(names - {single})]


def _files_of(folder: Path, single: str) -> list[Path]:
    return [path for path in (folder / single, *_shards(folder, single)) if path.exists()]


def _tensor_names(path: Path) -> list[str]:
    if not path.exists():
        return []
    with safe_open(path, "pt", backend="pread") as file:
        return list(file.keys())


def _read(path: Path, name: str) -> Tensor:
    with safe_open(path, "pt", backend="pread") as file:
        tensor: Tensor = file.get_tensor(name)
    return tensor


def _pickled_tensors(path: Path) -> Iterator[tuple[str, Tensor]]:
    """A file that cannot be mapped is of an old format, or only a pointer that git left."""
    tensors = {}
    with suppress(RuntimeError):
        tensors = torch.load(path, "cpu", weights_only=True, mmap=True)
    return iter(tensors.items())


def _is_same(ours: Tensor, theirs: Tensor) -> bool:
    if ours.shape != theirs.shape:
        return False
    if ours.dtype == theirs.dtype:
        return torch.equal(ours, theirs)
    return torch.allclose(ours.float(), theirs.float(), _ROUNDING, 1e-6)


def _two_checkpoints(origin: Origin, first: str, second: str) -> ShamanQError:
    return ShamanQError(
        f"{origin.name} holds two sets of weights: {first}, and {second}. "
        "Remove the older one, or give a folder that has only the newer."
    )
