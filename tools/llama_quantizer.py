"""Quantize a GPT-2 or a Llama with llama.cpp's `llama-quantize`, and read the weights back."""

import json
import subprocess
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gguf
import numpy as np
import torch
from torch import Tensor, nn

from shamanq_export.model.origin import Model, Tokenizer
from shamanq_export.model.structure import find_structure
from shamanq_export.model.tracing import final_hidden

_ARCHITECTURES = {"gpt2": gguf.MODEL_ARCH.GPT2, "llama": gguf.MODEL_ARCH.LLAMA}


@dataclass(frozen=True, slots=True)
class Part:
    """The layers or the tables of a quantized file."""

    weights: dict[str, Tensor]  # as transformers names and holds them
    size: int  # the layers' includes all else that is no table


class LlamaQuantizer:
    """Its importance matrix also weighs a tied table by the head's input, which favours it."""

    def __init__(
        self, teacher: Model, tokenizer: Tokenizer, windows: Tensor, program: str, folder: Path
    ) -> None:
        config = teacher.config
        if config.model_type not in _ARCHITECTURES:
            raise ValueError(f"only {' and '.join(_ARCHITECTURES)} can be written as GGUF here")
        self._teacher, self._structure = teacher, find_structure(teacher)
        self._program, self._folder = program, folder
        self._names = _gguf_names(teacher)
        if not (folder / "importance.gguf").exists():
            write_gguf(teacher, tokenizer, folder / "source.gguf")
            self._write_importance(windows)

    def quantize(self, layer_type: str, table_type: str) -> Path:
        path = self._folder / f"{layer_type}-{table_type}.gguf"
        if not path.exists():
            aside, importance = path.with_suffix(".partial"), self._folder / "importance.gguf"
            types = "--token-embedding-type", table_type, "--output-tensor-type", table_type
            files = self._folder / "source.gguf", aside
            command = [self._program, "--imatrix", importance, *types, *files, layer_type]
            subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True)
            aside.replace(path)
        return path

    def part(self, path: Path, *, tables: bool) -> Part:
        """Read either the tables or the layers of a quantized file."""
        stored = {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}
        structure, weights = self._structure, {}
        for module in structure.embeddings if tables else structure.layers:
            tensor = stored[self._names[f"{module}.weight"]]
            weight = torch.tensor(gguf.dequantize(tensor.data, tensor.tensor_type))
            if (order := _rotary_order(self._teacher, module, len(weight))) is not None:
                weight = weight[order.argsort()]
            is_transposed = not tables and structure.layers[module].transposed
            weights[f"{module}.weight"] = weight.T if is_transposed else weight
        size = sum(int(stored[self._names[f"{m}.weight"]].n_bytes) for m in structure.embeddings)
        return Part(weights, size if tables else path.stat().st_size - size)

    def _write_importance(self, windows: Tensor) -> None:
        """As `llama-imatrix` defines it: the sum of each input's squares."""
        sums: dict[str, Tensor] = {}

        def add(name: str, _: nn.Module, args: tuple[Tensor, ...]) -> None:
            sums[name] = sums.get(name, 0) + args[0].flatten(0, -2).square().sum(0)

        with ExitStack() as hooks:
            for name in (*self._structure.layers, "lm_head"):
                hook = partial(add, self._structure.tied.get(name, name))
                module = self._teacher.get_submodule(name)
                hooks.enter_context(module.register_forward_pre_hook(hook))
            for ids in windows:
                final_hidden(self._teacher, ids)
        aside = self._folder / "importance.partial"
        writer = gguf.GGUFWriter(aside, "imatrix")
        writer.add_type("imatrix")
        writer.add_array("imatrix.datasets", ["calibration"])
        writer.add_uint32("imatrix.chunk_count", len(windows))
        writer.add_uint32("imatrix.chunk_size", windows.shape[1])
        for name, squares in sums.items():
            theirs = self._names[f"{name}.weight"]
            writer.add_tensor(f"{theirs}.in_sum2", squares[None].numpy())
            writer.add_tensor(f"{theirs}.counts", np.full((1, 1), windows.numel(), np.float32))
        _finish(writer)
        aside.replace(self._folder / "importance.gguf")


def write_gguf(teacher: Model, tokenizer: Tokenizer, path: Path) -> None:
    """Write a model with its matrices in FP16, laid out as llama.cpp's converter does it."""
    config, structure, names = teacher.config, find_structure(teacher), _gguf_names(teacher)
    writer = gguf.GGUFWriter(path, config.model_type)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_vocab_size(config.vocab_size)
    if config.model_type == "gpt2":
        writer.add_feed_forward_length(config.n_inner or 4 * config.hidden_size)
        writer.add_layer_norm_eps(config.layer_norm_epsilon)
    else:
        writer.add_feed_forward_length(config.intermediate_size)
        writer.add_head_count_kv(config.num_key_value_heads)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    tokens = tokenizer.convert_ids_to_tokens(range(len(tokenizer)))
    merges = json.loads(tokenizer.backend_tokenizer.to_str())["model"]["merges"]
    writer.add_tokenizer_model("gpt2")
    writer.add_token_list(tokens + [f"[PAD{i}]" for i in range(len(tokens), config.vocab_size)])
    writer.add_token_merges([" ".join(pair) for pair in merges])
    for name, weight in teacher.named_parameters():
        module, tensor = name.rpartition(".")[0], weight.detach()
        if tensor.ndim == 2:
            is_transposed = module in structure.layers and structure.layers[module].transposed
            tensor = (tensor.T if is_transposed else tensor).half()
        if (order := _rotary_order(teacher, module, len(tensor))) is not None:
            tensor = tensor[order]
        writer.add_tensor(names[name], tensor.contiguous().numpy())
    _finish(writer)


def _gguf_names(teacher: Model) -> dict[str, str]:
    config, suffixes = teacher.config, (".weight", ".bias")
    names = gguf.get_tensor_name_map(_ARCHITECTURES[config.model_type], config.num_hidden_layers)
    return {
        name: names.get_name(name, try_suffixes=suffixes)
        or names.get_name(name.partition(".")[2], try_suffixes=suffixes)
        for name, _ in teacher.named_parameters()
    }


def _rotary_order(teacher: Model, module: str, rows: int) -> Tensor | None:
    """llama.cpp keeps the two values that RoPE turns together side by side."""
    if not module.endswith(("q_proj", "k_proj")):
        return None
    return torch.arange(rows).view(-1, 2, teacher.config.head_dim // 2).mT.flatten()


def _finish(writer: gguf.GGUFWriter) -> None:
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
