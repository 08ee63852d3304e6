"""Score a file on its run's held-out text, with no teacher at hand."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from shamanq_formats import ShamanQError
from shamanq_formats.reader import PackedFile
from shamanq_runtime.engines.selection import open_engine

from ..method.head import Head
from .windows import engine_predictor, score_windows


@torch.no_grad()
def held_out_kl(file: PackedFile, head: Tensor, statistics: Mapping[str, Tensor]) -> float | None:
    """`head` is the teacher's. Return None for a run or a model that cannot be scored so."""
    if (windows := statistics.get("held_out.ids")) is None:
        return None
    scale, cap = statistics["head.scale_and_cap"].tolist()
    teacher = Head(head.float(), statistics.get("head.bias"), scale, cap or None)
    taught = zip(windows, statistics["held_out.states"], strict=True)
    try:
        engine = open_engine(file, "cpu", None, windows.shape[1], exact=True)
        kl = float(score_windows(engine_predictor(engine), teacher, taught).kl.mean())
    except ShamanQError:  # a model with code of its own has no engine
        return None
    return round(max(kl, 0), 6) if math.isfinite(kl) else None
