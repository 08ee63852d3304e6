"""The torch engine: the model's own transformers code, over packed layers."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from transformers.cache_utils import DynamicCache, DynamicLayer

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile

from ...families.rope import switch_of
from ...kernels.cpu.runner import checked_ids
from ...machine import usable_threads
from ...pooling import POOLING_ASSET
from ..gpu.graphs import without_cudnn
from ..protocol import Backend, Engine, Scores, Span, check_fit
from .building import build_model, kernels_for
from .static_engine import StaticEngine

_ATTENTION_KINDS = {"full_attention", "sliding_attention"}
_BLIND_TO_THE_CACHE = {"bamba"}  # they count positions from 0, unless they are given
_CHUNK = 512


def open_torch_engine(
    file: PackedFile, backend: Backend, threads: int | None, context: int
) -> Engine:
    kernels = kernels_for(backend, threads)
    model = build_model(file, kernels)
    if threads:
        torch.set_num_threads(usable_threads(threads))
    is_static = _only_attends(model) and switch_of(file.manifest.config) is None
    is_static &= not any(layer.experts for layer in file.manifest.layers.values())
    is_static &= POOLING_ASSET not in file.assets
    if backend == "triton" and model._can_compile_fullgraph and is_static:
        return StaticEngine(model, kernels.target, context)
    check = file.check_unchanged if model.device.type == "cpu" else _unchanging
    return TorchEngine(model, backend, kernels.target, usable_threads(threads), context, check)


def _unchanging() -> None:
    """For weights that do not lie in a mapped file."""


def _only_attends(model: Any) -> bool:
    """Recurrent and hybrid models need their own kind of cache."""
    return set(getattr(model.config, "layer_types", None) or ()) <= _ATTENTION_KINDS


class TorchCache:
    def __init__(self) -> None:
        self.length = 0
        self.state: Any = None  # as the model returned it

    def reusable(self, length: int) -> int:
        """Sliding and recurrent layers cannot be cut back: they have dropped earlier state."""
        if length >= self.length:
            return self.length
        is_plain = type(self.state) is DynamicCache and all(
            type(layer) is DynamicLayer for layer in self.state.layers
        )
        return length if is_plain else 0

    @torch.inference_mode()
    def prefix(self, length: int) -> "TorchCache":
        cut = TorchCache()
        if length := self.reusable(length):
            cut.state = copy.deepcopy(self.state)
            cut.length = length
            if length < self.length:
                cut.state.crop(length - self.length)
        return cut

    def buffers(self) -> dict[int, int]:
        return {id(self): _bytes_within(self.state, depth=4)}


def _bytes_within(value: Any, depth: int) -> int:
    """Add up the tensors in a cache of transformers. Each kind of layer has its own attributes."""
    if isinstance(value, torch.Tensor):
        return value.nbytes
    if not isinstance(value, list | tuple):
        value = (value if isinstance(value, dict) else getattr(value, "__dict__", {})).values()
    return sum(_bytes_within(inner, depth - 1) for inner in value) if depth else 0


class TorchEngine:
    """Runs the sequences of a batch one after the other."""

    def __init__(
        self,
        model: Any,
        backend: str,
        target: str,
        threads: int,
        context: int,
        check_file: Callable[[], None] = _unchanging,
    ) -> None:
        self.model = model
        self.backend = backend
        self.target = target
        self.threads = threads
        self.context = context
        self._check_file = check_file
        switches = switch_of(model.config.to_dict()) is not None  # by the length of one call
        self.chunk = _CHUNK if _only_attends(model) and not switches else context
        self._growing = [m for m in model.modules() if "dynamic" in str(vars(m).get("rope_type"))]
        self._fresh = [copy.deepcopy(vars(rope)) for rope in self._growing]

    def new_cache(self, *, exact: bool = False) -> TorchCache:
        return TorchCache()

    def run(self, spans: Sequence[Span]) -> list[Scores]:
        self._check_file()
        results = [self._run(span) for span in spans]
        self._check_file()
        return results

    @torch.inference_mode()
    def _run(self, span: Span) -> Scores:
        checked_ids(span.ids, self.model.config.vocab_size)
        check_fit(span, self.context)
        cache, scored = span.cache, span.scored
        state = cache.state
        length = cache.length + len(span.ids)
        cache.state = None  # an interrupted call would leave some layers longer than others
        cache.length = 0
        for rope, fresh in zip(self._growing, self._fresh, strict=True):
            vars(rope).update(copy.deepcopy(fresh))  # dynamic RoPE remembers the longest text
        tokens = torch.tensor([span.ids], device=self.model.device)
        arguments = {"cache": state, "use_cache": True, "logits_to_keep": max(scored, 1)}
        if self.model.config.model_type in _BLIND_TO_THE_CACHE:
            arguments["position_ids"] = torch.arange(length)[None, -len(span.ids) :].to(tokens)
        if span.wants_states:
            arguments["output_hidden_states"] = True
        with without_cudnn():
            output = self.model(input_ids=tokens, **arguments)
        if getattr(output, "cache", None) is None:
            raise ShamanQError("The model is not supported: it hands back no cache of its state.")
        cache.state = output.cache
        cache.length = length
        logits = output.logits[0, output.logits.shape[1] - scored :].float().cpu().numpy()
        states = output.hidden_states[-1][0].float().cpu().numpy() if span.wants_states else None
        return Scores(logits, states=states)
