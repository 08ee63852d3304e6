"""The mixers that keep a state of fixed size. Each begins with a short convolution over time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .unsupported import UnsupportedError


@dataclass(frozen=True, slots=True, kw_only=True)
class ShortConvolution:
    """LFM2's mixer, which is only the convolution, with a gate before it and one after it."""

    inputs: tuple[str, ...]  # the input's gates; the output's gates; the input
    out: str
    convolution: str
    taps: int
    channels: int

    @property
    def first_channel(self) -> int:
        """Where the convolved values begin among the outputs of `inputs`."""
        return 2 * self.channels

    @property
    def input_rows(self) -> int:
        return 3 * self.channels

    @property
    def output_columns(self) -> int:
        return self.channels

    @property
    def state_floats(self) -> int:
        return self.taps * self.channels


@dataclass(frozen=True, slots=True, kw_only=True)
class LinearAttention:
    """Each value head keeps a matrix from keys to values, which decays by a step of each token."""

    inputs: tuple[str, ...]
    out: str
    convolution: str  # of the queries, the keys and the values
    log_rate: str
    step_bias: str
    norm: str
    key_heads: int
    value_heads: int
    key_size: int
    value_size: int
    taps: int

    @property
    def channels(self) -> int:
        return 2 * self.key_heads * self.key_size + self.output_columns

    @property
    def output_columns(self) -> int:
        return self.value_heads * self.value_size

    @property
    def state_floats(self) -> int:
        return self.key_size * self.output_columns + self.taps * self.channels


@dataclass(frozen=True, slots=True, kw_only=True)
class DeltaNet(LinearAttention):
    """Its `inputs` give queries, keys and values; the output's gates; strengths; and steps."""

    @property
    def first_channel(self) -> int:
        return 0

    @property
    def input_rows(self) -> int:
        return self.channels + self.output_columns + 2 * self.value_heads


@dataclass(frozen=True, slots=True, kw_only=True)
class Mamba(LinearAttention):
    """Mamba-2. Its `inputs` give the output's gates; values x, keys B and queries C; and steps."""

    skip: str  # D, the share of each head's value that goes straight to its output
    step_limits: tuple[float, float]

    @property
    def first_channel(self) -> int:
        return self.output_columns

    @property
    def input_rows(self) -> int:
        return self.output_columns + self.channels + self.value_heads


Recurrent = DeltaNet | Mamba | ShortConvolution


def mamba_at(
    name: str, *, activation: str, step_limits: Sequence[Any] | None, **sizes: int
) -> Mamba:
    """Describe a Mamba-2 mixer whose parts have transformers' usual names."""
    if activation not in ("silu", "swish"):
        raise UnsupportedError(f"the activation {activation} in Mamba")
    # transformers writes an infinity into JSON as {"__float__": "Infinity"}.
    least, most = (
        float(limit["__float__"] if isinstance(limit, dict) else limit)
        for limit in step_limits or (0, math.inf)
    )
    return Mamba(
        inputs=(f"{name}.in_proj",),
        out=f"{name}.out_proj",
        convolution=f"{name}.conv1d",
        log_rate=f"{name}.A_log",
        step_bias=f"{name}.dt_bias",
        skip=f"{name}.D",
        norm=f"{name}.norm",
        step_limits=(least, most),
        **sizes,
    )
