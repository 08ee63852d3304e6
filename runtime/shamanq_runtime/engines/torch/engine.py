"""The torch engine: the model's own transformers code, over packed layers."""

from collections.abc import Sequence
from typing import Any

import torch
from transformers.cache_utils import DynamicCache

from shamanq_formats.reader import PackedFile

from ...kernels.cpu.runner import checked_ids
from ...threads import usable_threads
from ..protocol import Backend, Engine, Logits
from .building import build_model, kernels_for
from .static_engine import StaticEngine

_ATTENTION_KINDS = {"full_attention", "sliding_attention"}


def open_torch_engine(
    file: PackedFile, backend: Backend, threads: int | None, context: int
) -> Engine:
    kernels = kernels_for(backend, threads)
    model = build_model(file, kernels)
    if threads:
        torch.set_num_threads(usable_threads(threads))
    # Recurrent and hybrid models need their own kind of cache.
    kinds = set(getattr(model.config, "layer_types", None) or ())
    if backend == "triton" and model._can_compile_fullgraph and kinds <= _ATTENTION_KINDS:
        return StaticEngine(model, kernels.target, context)
    return TorchEngine(model, backend, kernels.target, usable_threads(threads), context)


class TorchEngine:
    def __init__(self, model: Any, backend: str, target: str, threads: int, context: int) -> None:
        self.model, self.backend, self.target = model, backend, target
        self.threads, self.context = threads, context
        self._cache: Any = None
        self._ids: list[int] = []  # what the cache was made from
        self._is_sound = False  # false after a call that was cut off between two blocks

    @torch.inference_mode()
    def forward(self, ids: Sequence[int], start: int, scored: int = 1) -> Logits:
        checked_ids(ids, self.model.config.vocab_size)
        whole = [*self._ids[:start], *ids]
        kept = self._rewind(start)
        self._ids, self._is_sound = whole, False
        tokens = torch.tensor([whole[kept:]], device=self.model.device)
        output = self.model(
            input_ids=tokens, cache=self._cache, use_cache=True, logits_to_keep=max(scored, 1)
        )
        self._cache, self._is_sound = output.cache, True
        logits: Logits = output.logits[0, output.logits.shape[1] - scored :].float().cpu().numpy()
        return logits

    def _rewind(self, start: int) -> int:
        """Cut the cache to `start` tokens, or to none where it cannot be cut; return which."""
        surplus = len(self._ids) - start
        if self._is_sound and start and not surplus:
            return start
        if (
            self._is_sound
            and start
            and type(self._cache) is DynamicCache
            and _is_plain(self._cache)
        ):
            self._cache.crop(-surplus)
            return start
        self._cache = None
        return 0


def _is_plain(cache: DynamicCache) -> bool:
    """Sliding and recurrent layers have forgotten what a cut would bring back."""
    return all(type(layer).__name__ == "DynamicLayer" for layer in cache.layers)
