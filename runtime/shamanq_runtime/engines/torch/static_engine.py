"""A transformers decoder on a GPU: a cache of fixed shape, and each step replayed as a graph."""

import logging
import re
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from transformers.cache_utils import Cache, StaticLayer

from ...kernels.cpu.runner import checked_ids
from ..gpu.graphs import captured, without_cudnn
from ..protocol import Logits, Scores, Span, check_fit

_SHORTEST_VIEW = 256
_PREFILL_CHUNK = 1024
_READS = re.compile(r"aten\.(_local_scalar_dense|nonzero|equal|masked_select|bincount|_?unique)")


class _HostReads(TorchDispatchMode):
    """Notes the operations that make the host wait for the GPU, which no CUDA graph may hold."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.found: list[str] = []

    def __torch_dispatch__(self, op: Any, _types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        devices = {
            value.device for value in (result, *args) if isinstance(value, Tensor) and value.ndim
        }
        if _READS.match(str(op)) or len(devices) > 1:
            self.found.append(str(op))
        return result


class _ViewedLayer(StaticLayer):
    """Attention sees only the first `view` slots, so a short text does not pay for the context."""

    view = 0

    def update(self, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        keys, values = super().update(*args, **kwargs)
        return keys[:, :, : self.view], values[:, :, : self.view]

    def get_mask_sizes(self, query_length: int) -> tuple[int, int]:
        return self.view, 0


class SwappedCache:
    """The engine has room for one sequence's KV cache. The other sequences keep theirs here."""

    def __init__(self, engine: "StaticEngine") -> None:
        self.length = 0
        self.saved: list[Tensor] = []
        self._engine = engine

    def reusable(self, length: int) -> int:
        return min(length, self.length)

    def prefix(self, length: int) -> "SwappedCache":
        cut = SwappedCache(self._engine)
        if length := self.reusable(length):
            tensors = self.saved or self._engine.cached_tensors()
            cut.saved = [tensor[:, :, :length].clone() for tensor in tensors]
            cut.length = length
        return cut

    def buffers(self) -> dict[int, int]:
        """It counts what it will hold once another sequence takes its place in the engine."""
        tensors = self.saved or self._engine.cached_tensors()
        return {id(self): sum(tensor[:, :, : self.length].nbytes for tensor in tensors)}


class StaticEngine:
    """Runs any transformers decoder, packed or dense, on one sequence at a time."""

    backend = "triton"
    threads = 1
    chunk = _PREFILL_CHUNK

    def __init__(self, model: Any, target: str, context: int) -> None:
        self.model = model
        self.target = target
        self.context = context
        self._layers = [_ViewedLayer(context) for _ in range(model.config.num_hidden_layers)]
        self._cache = Cache(layers=list(self._layers))
        self.token = torch.zeros((1, 1), dtype=torch.long, device=model.device)
        self._steps: dict[int, Callable[[], Tensor]] = {}  # by the length of the view
        self._length = -1  # of the cache, as the device counts it; -1 after an interrupted run
        self._resident: Callable[[], SwappedCache | None] = lambda: None

    def new_cache(self, *, exact: bool = False) -> SwappedCache:
        return SwappedCache(self)

    def cached_tensors(self) -> list[Tensor]:
        pairs = [(layer.keys, layer.values) for layer in self._layers]
        return [tensor for pair in pairs for tensor in pair if tensor is not None]

    def run(self, spans: Sequence[Span]) -> list[Scores]:
        return [Scores(self._run_span(span)) for span in spans]

    def _make_resident(self, cache: SwappedCache) -> None:
        if (before := self._resident()) is cache:
            return
        if before and before.length:
            before.saved = before.prefix(before.length).saved
        self._resident = lambda: None
        for into, saved in zip(self.cached_tensors(), cache.saved, strict=False):
            into[:, :, : cache.length] = saved
        self._resident = weakref.ref(cache)
        cache.saved = []

    @torch.no_grad()
    def _run_span(self, span: Span) -> Logits:
        ids = span.ids
        start = span.cache.length
        scored = span.scored
        checked_ids(ids, self.model.config.vocab_size)
        check_fit(span, self.context)
        self._make_resident(span.cache)
        if start != self._length:
            self._seek(start)
        self._length = -1
        logits = self._decode(ids[0], start) if len(ids) == 1 else self._prefill(ids, start, scored)
        self._length = span.cache.length = start + len(ids)
        result: Logits = logits[len(logits) - scored :].to("cpu", torch.float32, copy=True).numpy()
        return result

    def step(self) -> Tensor:
        """Run `token`, and advance the cache. The host neither reads nor decides anything here."""
        return self._run(self.token, 1)

    def _run(self, ids: Tensor, kept: int) -> Tensor:
        with without_cudnn():
            output = self.model(
                input_ids=ids, cache=self._cache, use_cache=True, logits_to_keep=kept
            )
        logits: Tensor = output.logits[0, -kept:]
        return logits

    def _prefill(self, ids: Sequence[int], start: int, scored: int) -> Tensor:
        logits = []
        for begin in range(0, len(ids), _PREFILL_CHUNK):
            end = min(begin + _PREFILL_CHUNK, len(ids))
            self._look_as_far_as(start + end)
            kept = min(max(1, scored - (len(ids) - end)), end - begin)
            logits.append(self._run(torch.tensor([ids[begin:end]], device=self.token.device), kept))
        return torch.cat(logits)

    def _decode(self, token: int, position: int) -> Tensor:
        view = self._look_as_far_as(position + 1)
        self.token.fill_(token)
        if view not in self._steps:
            self._steps[view] = self._captured(position)
        return self._steps[view]()

    def _captured(self, position: int) -> Callable[[], Tensor]:
        undo = partial(self._seek, position)
        with _HostReads() as reads:
            self.step()
        undo()
        if reads.found:
            if not self._steps:
                logging.getLogger("shamanq").warning(
                    "This model's step reads from the GPU (%s), so it cannot be replayed as a "
                    "graph, and decodes more slowly.",
                    reads.found[0],
                )
            return self.step
        return captured(self.step, self.token.device, undo)

    def _look_as_far_as(self, length: int) -> int:
        view = min(self.context, max(_SHORTEST_VIEW, 1 << (length - 1).bit_length()))
        if view != self._layers[0].view:
            for layer in self._layers:
                layer.view = view
        return view

    def _seek(self, position: int) -> None:
        for layer in self._layers:
            layer.cumulative_length.fill_(position)
