"""Choose the kernel that runs the Viterbi search: C on the host, or Triton on a GPU."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from shamanq_formats.errors import first_line
from shamanq_formats.filters import SEGMENT
from shamanq_runtime.kernels.cpu.encoder import CpuEncoder
from shamanq_runtime.kernels.cpu.runner import Runner
from shamanq_runtime.kernels.trellis import MOST_SIGNS, Tiles, Trellis, trellis_of

from ..progress import Progress
from .codes import RATES, taps_by_rate

Encode = Callable[[Tiles], None]

# More weights at once give the encoder more tiles to run together. Each takes up to 16 bytes.
WEIGHTS_AT_ONCE = {"cpu": 1 << 24, "cuda": 1 << 28}

_TILES_THAT_FILL_A_GPU = 256
_TIMED_RATE = 10  # 2.5 bits


@dataclass(frozen=True, slots=True)
class Encoder:
    encode: Encode
    device: torch.device  # where its tiles must lie


def encoder_for(device: torch.device, progress: Progress) -> Encoder:
    """Return the Triton kernel for a GPU on which it passes a self-test, and else the C kernel."""
    host = torch.device("cpu")
    on_host = CpuEncoder(_trellises(), Runner(torch.get_num_threads()))
    if device.type == "cuda":
        try:
            from shamanq_runtime.kernels.triton.viterbi import TritonEncoder

            on_device = TritonEncoder(_trellises(), device)
            if _self_test_signs(on_device, device).equal(_self_test_signs(on_host, host)):
                return Encoder(on_device, device)
            cause = "it finds other signs than the C encoder"
        except Exception as error:  # a compiler or a driver can fail in any way
            cause = first_line(error)
        progress.warn(f"The GPU's encoder fails its self-test ({cause}), so the CPU encodes.")
    return Encoder(on_host, host)


@cache
def encoding_rate(device: torch.device) -> float:
    """Measure how many weights a second the device's encoder takes, at 2.5 bits."""
    encoder = encoder_for(device, Progress())
    count = _TILES_THAT_FILL_A_GPU if encoder.device.type == "cuda" else torch.get_num_threads()
    seconds = []
    for _ in range(3):
        tiles = _random_tiles([_TIMED_RATE] * count, SEGMENT, encoder.device)
        started = time.perf_counter()
        encoder.encode(tiles)
        int(tiles.signs[0, 0, 0])  # waits for the device
        seconds.append(time.perf_counter() - started)
    return count * SEGMENT * SEGMENT / min(seconds)


@cache
def _trellises() -> dict[int, Trellis]:
    return {rate: trellis_of(rate, taps_by_rate()[rate - 1]) for rate in RATES}


def _self_test_signs(encode: Encode, device: torch.device) -> Tensor:
    """Encode two fixed columns at every rate."""
    tiles = _random_tiles(list(RATES), 2, device)
    encode(tiles)
    signs: Tensor = tiles.signs.cpu()
    return signs


def _random_tiles(rates: list[int], columns: int, device: torch.device) -> Tiles:
    """Return one tile of Gaussians for each rate, with no feedback. They are always the same."""
    generator = torch.Generator().manual_seed(0)
    weights = torch.randn(len(rates), columns, SEGMENT, generator=generator).to(device)
    return Tiles(
        shapes=[(columns, SEGMENT, rate) for rate in rates],
        targets=weights,
        feedback=weights.new_zeros(len(rates), columns, columns),
        errors=weights.clone(),
        signs=weights.new_zeros(len(rates), columns, MOST_SIGNS, dtype=torch.uint8),
    )
