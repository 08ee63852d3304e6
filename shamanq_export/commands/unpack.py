"""`unpack`: a dense FP32 checkpoint that stock transformers loads."""

import json
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import save_file

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside
from shamanq_formats.dense import dense_layer, dense_table
from shamanq_formats.dtypes import Array, to_float32
from shamanq_formats.reader import PackedFile


def unpack(file: PackedFile, folder: Path) -> None:
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise ShamanQError(f"{folder} exists and is not an empty folder. Choose another -o.")
    manifest = file.manifest
    config = {k: v for k, v in manifest.config.items() if k not in ("auto_map", "torch_dtype")}
    config |= {"dtype": "float32", "tie_word_embeddings": bool(manifest.tied)}
    texts = {
        **file.assets,
        "config.json": json.dumps(config, indent=2),
        "generation_config.json": json.dumps(manifest.generation_config, indent=2),
    }
    with written_aside(folder.resolve()) as aside:
        aside.mkdir()
        for name, text in texts.items():
            (aside / name).parent.mkdir(exist_ok=True)
            (aside / name).write_text(text, "utf-8")
        try:
            save_file(_dense_state(file), aside / "model.safetensors", {"format": "pt"})
        except SafetensorError as error:
            raise OSError(str(error)) from error


def _dense_state(file: PackedFile) -> dict[str, Array]:
    state = {name: to_float32(array) for name, array in file.plain_tensors().items()}
    for name, table in file.manifest.tables.items():
        state[f"{name}.weight"] = dense_table(table, file.parts(name))
    for name, layer in file.manifest.layers.items():
        weight = dense_layer(layer, file.parts(name))
        # transformers keeps a stack of experts as a parameter, not as a module.
        own, bias = (name, f"{name}_bias") if layer.experts else (f"{name}.weight", f"{name}.bias")
        state[own] = np.ascontiguousarray(weight.mT if layer.transposed else weight)
        if layer.bias:
            state[bias] = file.parts(name)["bias"]
    return state
