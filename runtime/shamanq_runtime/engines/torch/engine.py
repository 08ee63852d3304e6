"""The torch engine: the model's own transformers code, over packed layers."""

from collections.abc import Sequence
from typing import Any

import torch
from transformers.cache_utils import DynamicCache

from shamanq_formats.reader import PackedFile

from ...kernels.cpu.runner import checked_ids
from ...threads import usable_threads
from ..protocol import Backend, Logits
from .building import build_model, kernels_for


class TorchEngine:
    def __init__(
        self, file: PackedFile, backend: Backend, threads: int | None, context: int
    ) -> None:
        kernels = kernels_for(backend, threads)
        self.backend: str = backend
        self.target, self.context = kernels.target, context
        self.threads = usable_threads(threads)
        if threads:
            torch.set_num_threads(self.threads)
        self.model = build_model(file, kernels)
        self._vocabulary = file.manifest.vocabulary
        self._cache: Any = None
        self._ids: list[int] = []  # what the cache was made from
        self._is_sound = False  # false after a call that was cut off between two blocks

    @torch.inference_mode()
    def forward(self, ids: Sequence[int], start: int, scored: int = 1) -> Logits:
        checked_ids(ids, self._vocabulary)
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
