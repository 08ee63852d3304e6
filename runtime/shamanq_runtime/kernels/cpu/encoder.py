"""Call the C encoder of filtered signs."""

import ctypes
from collections.abc import Mapping

import numpy as np

from shamanq_formats.filters import MOST_RATE

from ..trellis import Tiles, Trellis, check_tiles
from . import abi
from .runner import Runner, address


class CpuEncoder:
    """Encodes tiles of NumPy arrays or CPU tensors. Each tile is one thread's task."""

    def __init__(self, codes: Mapping[int, Trellis], runner: Runner) -> None:
        self._codes, self._runner = codes, runner
        self._bound = (abi.Trellis * (MOST_RATE + 1))()
        for rate, code in codes.items():
            self._bound[rate] = abi.Trellis(
                rate=rate,
                length=code.taps.shape[1],
                warm_up=code.warm_up,
                taps=address(code.taps),
                start=address(code.start),
                across=tuple(map(address, code.across)),
                within=tuple(map(address, code.within)),
            )

    def __call__(self, tiles: Tiles) -> None:
        check_tiles(tiles, self._codes)
        parts = tiles.targets, tiles.feedback, tiles.errors, tiles.signs
        arrays = [np.array(tiles.shapes, np.int32), *map(np.asarray, parts)]
        if not all(array.flags.c_contiguous for array in arrays):
            raise ValueError("the encoder takes contiguous arrays")
        codes = ctypes.addressof(self._bound)
        bound = abi.Tiles(*tiles.targets.shape[:2], codes, *map(address, arrays))
        self._runner.call(abi.library().sq_encode, self._runner.handle, ctypes.byref(bound))
