"""`unpack`: a dense FP32 checkpoint that stock transformers loads."""

import json
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import save_file

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import PARTIAL_SUFFIX, written_aside
from shamanq_formats.dense import dense_layer, dense_table
from shamanq_formats.dtypes import Array, to_float32
from shamanq_formats.reader import PackedFile

_SHARD_BYTES = 500_000_000  # only one shard is in memory at a time


def unpack(file: PackedFile, folder: Path) -> None:
    inside = [p for p in folder.iterdir() if p.suffix != PARTIAL_SUFFIX] if folder.is_dir() else []
    if inside or (folder.exists() and not folder.is_dir()):
        raise ShamanQError(f"{folder} exists and is not an empty folder. Choose another -o.")
    with ExitStack() as renames:
        # A folder that is there may be a mount point, which cannot be replaced. Each of its files
        # then waits aside until all are written.
        whole = None if folder.exists() else renames.enter_context(written_aside(folder.resolve()))

        def place_of(name: str) -> Path:
            if not whole:
                return renames.enter_context(written_aside(folder / name))
            (whole / name).parent.mkdir(parents=True, exist_ok=True)
            return whole / name

        for name, text in _texts(file).items():
            place_of(name).write_text(text, "utf-8")
        shards, index = _shards(file), dict[str, str]()
        for number, modules in enumerate(shards, 1):
            part = f"-{number:05}-of-{len(shards):05}" if shards[1:] else ""
            state = {name: array for module in modules for name, array in _dense(file, module)}
            index |= dict.fromkeys(state, f"model{part}.safetensors")
            try:
                save_file(state, place_of(f"model{part}.safetensors"), {"format": "pt"})
            except SafetensorError as error:
                raise OSError(str(error)) from error
            del state
        if shards[1:]:
            text = json.dumps({"metadata": {}, "weight_map": index})
            place_of("model.safetensors.index.json").write_text(text, "utf-8")


def _texts(file: PackedFile) -> dict[str, str]:
    manifest = file.manifest
    config = {k: v for k, v in manifest.config.items() if k not in ("auto_map", "torch_dtype")}
    config |= {"dtype": "float32", "tie_word_embeddings": bool(manifest.tied)}
    return {
        **file.assets,
        "config.json": json.dumps(config, indent=2),
        "generation_config.json": json.dumps(manifest.generation_config, indent=2),
    }


def _shards(file: PackedFile) -> list[list[str]]:
    """Divide the layers, tables and other tensors between shards."""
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


def _dense(file: PackedFile, name: str) -> Iterator[tuple[str, Array]]:
    if table := file.manifest.tables.get(name):
        yield f"{name}.weight", dense_table(table, file.parts(name))
    elif layer := file.manifest.layers.get(name):
        weight = dense_layer(layer, file.parts(name))
        # transformers keeps a stack of experts as a parameter, not as a module.
        own, bias = (name, f"{name}_bias") if layer.experts else (f"{name}.weight", f"{name}.bias")
        yield own, np.ascontiguousarray(weight.mT if layer.transposed else weight)
        if layer.bias:
            yield bias, file.parts(name)["bias"]
    else:
        yield name, to_float32(file.tensors[name])
