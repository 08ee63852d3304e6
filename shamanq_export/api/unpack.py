"""`unpack`: expand a packed file into a dense FP32 checkpoint that stock transformers loads."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import save_file

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import PARTIAL_SUFFIX, written_aside
from shamanq_formats.dense import dense_layer, dense_table
from shamanq_formats.dtypes import Array, to_float32
from shamanq_formats.reader import PackedFile
from shamanq_runtime.pooling import POOLING_ASSET, pooling_of

from ..model.pooling import pooling_files

_STAGING = "checkpoint"
_SHARD_BYTES = 500_000_000  # only one shard is in memory at a time


def unpack(file: PackedFile, folder: Path) -> None:
    """Write the checkpoint into a new or empty folder. It appears whole or not at all."""
    is_empty = folder.is_dir() and all(path.suffix == PARTIAL_SUFFIX for path in folder.iterdir())
    if folder.exists() and not is_empty:
        raise ShamanQError(f"{folder} exists and is not an empty folder. Choose another -o.")
    if not folder.exists():
        with written_aside(folder.resolve()) as aside:
            _write_checkpoint(file, aside)
        return

    # A folder that exists may be a mount point, which cannot be replaced.
    staging = folder / _STAGING
    with written_aside(staging) as aside:
        _write_checkpoint(file, aside)
    for path in list(staging.iterdir()):
        path.replace(folder / path.name)
    staging.rmdir()


def _write_checkpoint(file: PackedFile, folder: Path) -> None:
    for name, text in _text_files(file).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, "utf-8")
    _write_weights(file, folder)


def _text_files(file: PackedFile) -> dict[str, str]:
    manifest = file.manifest
    dropped = "auto_map", "torch_dtype"
    config = {key: value for key, value in manifest.config.items() if key not in dropped}
    config |= {"dtype": "float32", "tie_word_embeddings": bool(manifest.tied)}
    assets = dict(file.assets)
    if pooling := pooling_of(assets):
        del assets[POOLING_ASSET]
        assets |= pooling_files(pooling, config.get("hidden_size") or config["n_embd"])
    return {
        **assets,
        "config.json": json.dumps(config, indent=2),
        "generation_config.json": json.dumps(manifest.generation_config, indent=2),
    }


def _write_weights(file: PackedFile, folder: Path) -> None:
    shards = _shards(file)
    is_sharded = len(shards) > 1
    weight_map: dict[str, str] = {}
    for number, names in enumerate(shards, 1):
        suffix = f"-{number:05}-of-{len(shards):05}" if is_sharded else ""
        shard_name = f"model{suffix}.safetensors"
        tensors = {key: array for name in names for key, array in _dense_tensors(file, name)}
        weight_map |= dict.fromkeys(tensors, shard_name)
        try:
            save_file(tensors, folder / shard_name, {"format": "pt"})
        except SafetensorError as error:
            raise OSError(str(error)) from error
        del tensors  # before the next shard is expanded
    if is_sharded:
        index = json.dumps({"metadata": {}, "weight_map": weight_map})
        (folder / "model.safetensors.index.json").write_text(index, "utf-8")


def _shards(file: PackedFile) -> list[list[str]]:
    """Divide the names of the embeddings, the layers and the other tensors between shards."""
    values = {name: table.rows * table.columns for name, table in file.manifest.tables.items()}
    values |= {name: layer.weights for name, layer in file.manifest.layers.items()}
    values |= {name: array.size for name, array in file.plain_tensors().items()}
    shards: list[list[str]] = []
    room = 0
    for name, count in values.items():
        if 4 * count > room:
            shards.append([])
            room = _SHARD_BYTES
        shards[-1].append(name)
        room -= 4 * count
    return shards


def _dense_tensors(file: PackedFile, name: str) -> Iterator[tuple[str, Array]]:
    """Yield the tensors of one embedding, layer or plain parameter, as transformers names them."""
    if table := file.manifest.tables.get(name):
        yield f"{name}.weight", dense_table(table, file.parts(name))
    elif layer := file.manifest.layers.get(name):
        # transformers keeps a stack of experts as a parameter, and not as a module.
        weight_name = name if layer.experts else f"{name}.weight"
        bias_name = f"{name}_bias" if layer.experts else f"{name}.bias"
        weight = dense_layer(layer, file.parts(name))
        yield weight_name, np.ascontiguousarray(weight.mT if layer.transposed else weight)
        if layer.bias:
            yield bias_name, file.parts(name)["bias"]
    else:
        yield name, to_float32(file.tensors[name])
