"""Quantize a GPT-2 or a Llama with llama.cpp's `llama-quantize`, and read the weights back."""

import subprocess
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gguf
import numpy as np
import torch
from torch import Tensor, nn

from shamanq_export.models.replay import run_model
from shamanq_export.models.structure import find_structure
from shamanq_export.models.teacher import Model

_ARCHITECTURES = {"gpt2": gguf.MODEL_ARCH.GPT2, "llama": gguf.MODEL_ARCH.LLAMA}


@dataclass(frozen=True, slots=True)
class Part:
    """The layers or the tables of a quantized file."""

    weights: dict[str, Tensor]  # as transformers names and holds them
    size: int  # the layers' includes all else that is no table


class LlamaQuantizer:
    """Its importance matrix also weighs a tied table by the head's input, which favours it."""

    def __init__(self, teacher: Model, windows: Tensor, program: str, folder: Path) -> None:
        config = teacher.config
        if config.model_type not in _ARCHITECTURES:
            raise ValueError(f"only {' and '.join(_ARCHITECTURES)} can be written as GGUF here")
        self._teacher, self._structure = teacher, find_structure(teacher)
        self._program, self._folder = program, folder
        names = gguf.get_tensor_name_map(
            _ARCHITECTURES[config.model_type], config.num_hidden_layers
        )
        self._names = {
            name: names.get_name(name, try_suffixes=(".weight", ".bias"))
            or names.get_name(name.partition(".")[2], try_suffixes=(".weight", ".bias"))
            for name, _ in teacher.named_parameters()
        }
        self._write_source()
        self._write_importance(windows)

    def parts(self, layer_type: str, table_type: str) -> tuple[Part, Part]:
        path = self._folder / f"{layer_type}-{table_type}.gguf"
        if not path.exists():
            aside, importance = path.with_suffix(".partial"), self._folder / "importance.gguf"
            types = "--token-embedding-type", table_type, "--output-tensor-type", table_type
            files = self._folder / "source.gguf", aside
            command = [self._program, "--imatrix", importance, *types, *files, layer_type]
            subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
            aside.replace(path)
        stored = {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}

        def weights(modules: list[str]) -> dict[str, Tensor]:
            own = {f"{m}.weight": stored[self._names[f"{m}.weight"]] for m in modules}
            dense = {name: gguf.dequantize(t.data, t.tensor_type) for name, t in own.items()}
            return {name: self._turned(name, torch.tensor(array)) for name, array in dense.items()}

        layers, tables = weights([*self._structure.layers]), weights([*self._structure.tables])
        size = sum(int(stored[self._names[name]].n_bytes) for name in tables)
        return Part(layers, path.stat().st_size - size), Part(tables, size)

    def _turned(self, name: str, weight: Tensor) -> Tensor:
        module, _, leaf = name.rpartition(".")
        layer = self._structure.layers.get(module)
        return weight.T if layer and layer.transposed and leaf == "weight" else weight

    def _write_source(self) -> None:
        config = self._teacher.config
        writer = gguf.GGUFWriter(self._folder / "source.gguf", config.model_type)
        writer.add_block_count(config.num_hidden_layers)
        writer.add_context_length(config.max_position_embeddings)
        writer.add_embedding_length(config.hidden_size)
        writer.add_head_count(config.num_attention_heads)
        writer.add_vocab_size(config.vocab_size)
        writer.add_tokenizer_model("none")
        if config.model_type == "gpt2":
            writer.add_feed_forward_length(config.n_inner or 4 * config.hidden_size)
            writer.add_layer_norm_eps(config.layer_norm_epsilon)
        else:
            writer.add_feed_forward_length(config.intermediate_size)
            writer.add_head_count_kv(config.num_key_value_heads)
            writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        for name, weight in self._teacher.named_parameters():
            # What llama.cpp leaves as it is, such as a position table, need not take 32 bits.
            stays = weight.ndim == 2 and name in self._structure.plain
            own = self._turned(name, weight.half() if stays else weight)
            writer.add_tensor(self._names[name], own.contiguous().numpy())
        _finish(writer)

    def _write_importance(self, windows: Tensor) -> None:
        """As `llama-imatrix` defines it: the sum of each input's squares."""
        sums: dict[str, Tensor] = {}

        def add(name: str, _: nn.Module, args: tuple[Tensor, ...]) -> None:
            sums[name] = sums.get(name, 0) + args[0].flatten(0, -2).square().sum(0)

        with ExitStack() as hooks:
            for name in (*self._structure.layers, "lm_head"):
                hook = partial(add, self._structure.tied.get(name, name))
                hooks.enter_context(
                    self._teacher.get_submodule(name).register_forward_pre_hook(hook)
                )
            for ids in windows:
                run_model(self._teacher, ids)
        writer = gguf.GGUFWriter(self._folder / "importance.gguf", "imatrix")
        writer.add_type("imatrix")
        writer.add_array("imatrix.datasets", ["calibration"])
        writer.add_uint32("imatrix.chunk_count", len(windows))
        writer.add_uint32("imatrix.chunk_size", windows.shape[1])
        for name, squares in sums.items():
            theirs = self._names[f"{name}.weight"]
            writer.add_tensor(f"{theirs}.in_sum2", squares[None].numpy())
            writer.add_tensor(f"{theirs}.counts", np.full((1, 1), windows.numel(), np.float32))
        _finish(writer)


def _finish(writer: gguf.GGUFWriter) -> None:
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
