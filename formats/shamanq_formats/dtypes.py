"""The element types of the format. NumPy has no BF16, so uint16 arrays carry its bits."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

DTYPES: dict[str, np.dtype[Any]] = {
    "U8": np.dtype("u1"),
    "I32": np.dtype("<i4"),
    "F16": np.dtype("<f2"),
    "BF16": np.dtype("<u2"),
    "F32": np.dtype("<f4"),
}


def dtype_name(array: Array) -> str:
    return {dtype: name for name, dtype in DTYPES.items()}[array.dtype]


def to_float32(array: Array) -> NDArray[np.float32]:
    if array.dtype == DTYPES["BF16"]:
        return (array.astype(np.uint32) << 16).view(np.float32)
    return array.astype(np.float32, copy=False)
