"""Keep the matrix products of a mixture of experts to a few shapes.

On a CPU, torch compiles a BF16 kernel for each new shape, and keeps a thousand of them at over a
megabyte each. Every expert gets another number of tokens in every batch, which would fill that
cache.
"""

import torch
from torch import Tensor

from shamanq_formats.sizes import ceil_div

_SMALLEST_STEP = 16
_STEPS_IN_AN_OCTAVE = 4


def with_usual_rows(tokens: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Pad [tokens, width] with rows of zeros, if it is to be multiplied in BF16 on a CPU.

    `dtype` is that of the product. By default it is autocast's.
    """
    if dtype is None and torch.is_autocast_enabled("cpu"):
        dtype = torch.get_autocast_dtype("cpu")
    if tokens.device.type != "cpu" or dtype != torch.bfloat16 or not len(tokens):
        return tokens
    octave = 1 << (len(tokens).bit_length() - 1)
    step = max(octave // _STEPS_IN_AN_OCTAVE, _SMALLEST_STEP)
    rows = ceil_div(len(tokens), step) * step
    return torch.nn.functional.pad(tokens, (0, 0, 0, rows - len(tokens)))
