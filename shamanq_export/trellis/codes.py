"""The trellis codes that new files use: for each rate, the taps that tools/search_taps.py found."""

import json
import zlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from shamanq_formats.filters import MOST_RATE, PHASES, Floats
from shamanq_formats.manifest import TAPS_PREFIX, Filter
from shamanq_runtime.kernels.trellis import TAP_UNIT

CODES_FILE = Path(__file__).with_suffix(".json")
LENGTH = 14  # each further tap doubles the encoder's work, and takes 1 to 2% off the error
RATES = range(5, 25)  # in signs for four weights
ROTATION = 128  # the largest block of the Hadamard rotation


@cache
def taps_by_rate() -> Floats:
    """Return the taps as a file holds them: [MOST_RATE, PHASES, LENGTH], from a rate of 1."""
    taps = np.zeros((MOST_RATE, PHASES, LENGTH), np.float32)
    for rate, code in json.loads(CODES_FILE.read_bytes()).items():
        taps[int(rate) - 1] = np.array(code["taps"]) / TAP_UNIT
    return taps


@cache
def error_by_rate() -> dict[int, float]:
    """Return each code's squared error on Gaussians of unit variance."""
    return {int(rate): code["error"] for rate, code in json.loads(CODES_FILE.read_bytes()).items()}


def filter_of(rates: Sequence[int], taps: Floats | None = None, rotation: int = ROTATION) -> Filter:
    """Return the record of a filtered matrix.

    Its taps are named by their checksum, so matrices with different codes can share a file.
    """
    if taps is None:
        taps = taps_by_rate()
    name = f"{TAPS_PREFIX}{zlib.crc32(taps.data):08x}"
    return Filter(tuple(map(int, rates)), rotation, taps.shape[-1], name)
