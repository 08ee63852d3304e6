"""Choose the encoder of filtered signs for a device."""

import time
from dataclasses import dataclass
from functools import cache

import torch

from shamanq_formats.errors import first_line
from shamanq_formats.filters import SEGMENT
from shamanq_runtime.kernels.cpu.encoder import CpuEncoder
from shamanq_runtime.kernels.cpu.runner import Runner
from shamanq_runtime.kernels.trellis import MOST_SIGNS, Tiles, Trellis, trellis_of

from ..method.codes import RATES, taps_by_rate
from ..method.ldlq import Encoder
from ..progress import Progress

_TILES_FOR_A_GPU = 256


@dataclass(frozen=True, slots=True)
class PlacedEncoder:
    encode: Encoder
    device: torch.device  # where its tiles must lie


def encoder_for(device: torch.device, progress: Progress) -> PlacedEncoder:
    """Take the Triton kernel on a GPU, if it finds the C encoder's signs there; else take that."""
    on_host = CpuEncoder(_codes(), Runner(torch.get_num_threads()))
    if device.type == "cuda":
        try:
            from shamanq_runtime.kernels.triton.viterbi import TritonEncoder

            on_device = TritonEncoder(_codes(), device)
            if _trial(on_device, device).equal(_trial(on_host, torch.device("cpu"))):
                return PlacedEncoder(on_device, device)
            cause = "it finds other signs than the C encoder"
        except Exception as error:  # a compiler or a driver can fail in any way
            cause = first_line(error)
        progress.warn(f"The GPU's encoder fails its self-test ({cause}), so the CPU encodes.")
    return PlacedEncoder(on_host, torch.device("cpu"))


@cache
def encoding_rate(device: torch.device) -> float:
    """Measure how many weights a second the device's encoder takes, at 2.5 bits."""
    encoder = encoder_for(device, Progress())
    count = _TILES_FOR_A_GPU if encoder.device.type == "cuda" else torch.get_num_threads()
    x = torch.randn(count, SEGMENT, SEGMENT, generator=torch.Generator().manual_seed(0))
    x, seconds = x.to(encoder.device), []
    signs = x.new_zeros(count, SEGMENT, MOST_SIGNS, dtype=torch.uint8)
    for _ in range(3):
        started = time.perf_counter()
        encoder.encode(Tiles([(SEGMENT, SEGMENT, 10)] * count, x, 0 * x, x.clone(), signs))
        int(signs[0, 0, 0])  # which waits for the device
        seconds.append(time.perf_counter() - started)
    return x.numel() / min(seconds)


@cache
def _codes() -> dict[int, Trellis]:
    return {rate: trellis_of(rate, taps_by_rate()[rate - 1]) for rate in RATES}


def _trial(encode: Encoder, device: torch.device) -> torch.Tensor:
    x = torch.randn(len(RATES), 2, SEGMENT, generator=torch.Generator().manual_seed(0)).to(device)
    signs = x.new_zeros(len(x), 2, MOST_SIGNS, dtype=torch.uint8)
    encode(
        Tiles(
            [(2, SEGMENT, rate) for rate in RATES], x, x.new_zeros(len(x), 2, 2), x.clone(), signs
        )
    )
    return signs.cpu()
