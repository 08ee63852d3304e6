"""Checks that the kernels compile on this GPU, and that they compute what they should."""

import numpy as np
import torch

from shamanq_formats import ShamanQError
from shamanq_formats.dense import dense_layer
from shamanq_formats.dtypes import DTYPES, Array
from shamanq_formats.manifest import TAPS_PREFIX, Filter, Layer

from ..cursor import Cursor
from ..protocol import Engine
from .device import Device
from .inputs import FEW_TOKENS
from .products import LinearGroup

_PRODUCT_ERROR = 0.03  # BF16 gives a third of this; a wrong kernel gives about 1
_STEP_ERROR = 0.25  # rounding adds up over the blocks, and may change a router's choice


def check_products(on: Device) -> None:
    filtered = Layer(160, 100, 0, bias=True, stages=0, filter=Filter((9, 6), 128, 5, TAPS_PREFIX))
    for layer in (Layer(96, 100, 64, bias=True, stages=2), filtered):
        _check_layer(layer, on)


def _check_layer(layer: Layer, on: Device) -> None:
    random = np.random.default_rng(0)
    parts = {
        name: (random.random(shape) * (256 if kind == "U8" else 1)).astype(DTYPES[kind])
        for name, ((kind, *_), shape) in layer.tensors().items()
    }
    group = LinearGroup([(layer, parts)], on)
    for tokens in (1, 2, FEW_TOKENS + 1):
        x = random.standard_normal((tokens, layer.columns), np.float32)
        result = group(torch.from_numpy(x).to(on.device)).cpu().numpy()
        wanted = x @ dense_layer(layer, parts).T + parts["bias"]
        _check(result, wanted, _PRODUCT_ERROR, f"a product on {tokens} tokens")


def check_step(engine: Engine, vocabulary: int) -> None:
    """Compare replayed decode steps with a prefill, which runs on other kernels."""
    ids = [(37 * n + 11) % vocabulary for n in range(min(FEW_TOKENS + 4, engine.context))]
    cursor = Cursor(engine)
    wanted = cursor.forward(ids, 0, min(2, len(ids)))
    places = range(len(ids) - len(wanted), len(ids))
    result = np.concatenate([cursor.forward(ids[at : at + 1], at) for at in places])
    _check(result - result.mean(), wanted - wanted.mean(), _STEP_ERROR, "a decode step")


def _check(result: Array, wanted: Array, limit: float, what: str) -> None:
    error = np.linalg.norm(result - wanted) / np.linalg.norm(wanted)
    if not error < limit:
        raise ShamanQError(f"{what} is off by {error:.0%}")
