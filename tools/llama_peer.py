"""llama.cpp as the peer of bench_llama_cpp.py: a random model of the same shape, as an Engine."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gguf
import llama_cpp
import numpy as np

from shamanq_export.model.loading import load_skeleton
from shamanq_runtime.engines.protocol import Scores, Span

_BATCH = 512


@llama_cpp.llama_log_callback  # type: ignore[untyped-decorator]
def _silent(_level: int, _text: bytes, _data: object) -> None:
    pass


def start() -> str:
    llama_cpp.llama_log_set(_silent, None)
    llama_cpp.llama_backend_init()
    return f"llama-cpp-python {llama_cpp.__version__}"


def write_fp16(config: Any, path: Path) -> None:
    """Qwen3's layout. Speed does not depend on the values, so every matrix views one pool."""
    writer = gguf.GGUFWriter(path, "qwen3")
    writer.add_block_count(config.num_hidden_layers)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_key_length(config.head_dim)
    writer.add_value_length(config.head_dim)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    writer.add_rope_freq_base(config.rope_parameters["rope_theta"])
    writer.add_vocab_size(config.vocab_size)
    writer.add_tokenizer_model("none")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.QWEN3, config.num_hidden_layers)
    parameters = dict(load_skeleton(config).named_parameters())
    seed = (0.02 * np.random.default_rng(0).standard_normal(1_000_003)).astype(np.float16)
    pool = np.resize(seed, max(parameter.numel() for parameter in parameters.values()))
    for name, parameter in parameters.items():
        values = pool[: parameter.numel()].reshape(parameter.shape)
        tensor = values if values.ndim == 2 else np.ones(values.shape, np.float32)
        writer.add_tensor(names.get_name(name, try_suffixes=(".weight",)), tensor)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def quantize(source: Path, target: Path, kind: str) -> None:
    settings = llama_cpp.llama_model_quantize_default_params()
    settings.ftype = getattr(gguf.LlamaFileType, f"MOSTLY_{kind}")
    if llama_cpp.llama_model_quantize(bytes(source), bytes(target), ctypes.byref(settings)):
        target.unlink(missing_ok=True)
        raise RuntimeError(f"llama.cpp could not make {kind}")


@dataclass(slots=True)
class _Length:
    """All caches are the same one, so only the text that ran last can be gone on with."""

    length: int = 0

    def reusable(self, length: int) -> int:
        return min(length, self.length)

    def prefix(self, length: int) -> "_Length":
        return _Length(self.reusable(length))

    def buffers(self) -> dict[int, int]:
        return {}  # llama.cpp holds the memory


class LlamaEngine:
    backend, target, chunk = "llama.cpp", "native", _BATCH

    def __init__(self, path: Path, threads: int, context: int, *, flash_attention: bool) -> None:
        self.threads, self.context = threads, context
        model = llama_cpp.llama_model_load_from_file(
            bytes(path), llama_cpp.llama_model_default_params()
        )
        settings = llama_cpp.llama_context_default_params()
        settings.n_ctx, settings.n_batch, settings.n_ubatch = context, _BATCH, _BATCH
        settings.n_threads = settings.n_threads_batch = threads
        settings.flash_attn_type = int(flash_attention)
        self._state = llama_cpp.llama_init_from_model(model, settings)
        self._vocabulary = llama_cpp.llama_vocab_n_tokens(llama_cpp.llama_model_get_vocab(model))

    def new_cache(self, *, exact: bool = False) -> _Length:
        return _Length()

    def run(self, spans: Sequence[Span]) -> list[Scores]:
        (span,) = spans
        ids, start = span.ids, span.cache.length
        span.cache.length += len(ids)
        llama_cpp.llama_memory_seq_rm(llama_cpp.llama_get_memory(self._state), 0, start, -1)
        for begin in range(0, len(ids), _BATCH):
            chunk = ids[begin : begin + _BATCH]
            tokens = (llama_cpp.llama_token * len(chunk))(*chunk)
            if llama_cpp.llama_decode(
                self._state, llama_cpp.llama_batch_get_one(tokens, len(chunk))
            ):
                raise RuntimeError("llama_decode failed")
        logits = llama_cpp.llama_get_logits_ith(self._state, -1)
        return [Scores(np.ctypeslib.as_array(logits, (1, self._vocabulary))[: span.scored])]
