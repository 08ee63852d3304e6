"""Replay a step as one CUDA graph, and keep attention off cuDNN."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

_Result = TypeVar("_Result")

_WARM_UP_STEPS = 2  # they compile, and let libraries make their handles


def captured(
    step: Callable[[], _Result], device: torch.device, undo: Callable[[], None] = lambda: None
) -> Callable[[], _Result]:
    """Capture `step`, and return what replays it. Each replay overwrites the last result.

    The step really runs to warm up, and `undo` is called after each such run.
    """
    if device.type != "cuda":
        return step
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(_WARM_UP_STEPS):
            step()
            undo()
    torch.cuda.current_stream().wait_stream(stream)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph, capture_error_mode="thread_local"):
        result = step()

    def replay() -> _Result:
        graph.replay()
        return result

    return replay


def without_cudnn() -> AbstractContextManager[Any]:
    """cuDNN's attention builds a plan for each new length, which takes far longer than the work."""
    kinds = SDPBackend.FLASH_ATTENTION, SDPBackend.EFFICIENT_ATTENTION, SDPBackend.MATH
    return sdpa_kernel(list(kinds))
