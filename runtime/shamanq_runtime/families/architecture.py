"""A decoder as data: its sizes, and the names of its modules in the file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from shamanq_formats import ShamanQError

from .rope import Rope

Config = dict[str, Any]


class UnsupportedError(ShamanQError):
    """The message names what the native engine lacks."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Attention:
    inputs: tuple[str, ...]  # the layers that give queries, keys and values, fused or not
    out: str
    heads: int
    kv_heads: int
    head_size: int
    scale: float
    window: int = 0
    rope: Rope | None = None
    q_norm: str | None = None
    k_norm: str | None = None
    norms_values: bool = False  # the values get an RMS norm that has no weight
    values_are_keys: bool = False  # the values are the keys, before the keys' norm
    gated: bool = False  # each head's queries are followed by gates on its output
    source: int | None = None  # the earlier block whose keys and values it reads
    growth: tuple[float, float] = (0, 1)  # scale *= 1 + a · log(1 + ⌊position / b⌋)

    @property
    def input_rows(self) -> int:
        query_heads = 2 * self.heads if self.gated else self.heads
        if self.source is not None:
            return self.head_size * query_heads
        key_and_value_heads = self.kv_heads if self.values_are_keys else 2 * self.kv_heads
        return self.head_size * (query_heads + key_and_value_heads)

    @property
    def output_columns(self) -> int:
        return self.heads * self.head_size


@dataclass(frozen=True, slots=True, kw_only=True)
class DeltaNet:
    """A Gated DeltaNet, which is a linear attention with a recurrent state."""

    inputs: tuple[str, ...]  # queries, keys and values; output gates; strengths; steps
    out: str
    convolution: str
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
    def input_rows(self) -> int:
        return self.channels + self.output_columns + 2 * self.value_heads

    @property
    def output_columns(self) -> int:
        return self.value_heads * self.value_size


@dataclass(frozen=True, slots=True, kw_only=True)
class Mlp:
    up: tuple[str, ...]  # gate and up, or one layer
    down: str
    out_gate: str | None = None  # one row, whose sigmoid scales the output
    out_norm: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Experts:
    router: str
    up: str
    down: str
    chosen: int
    normalizes: bool = True  # the chosen experts' weights add up to one
    scales: str | None = None  # one for each expert's output
    router_scale: str | None = None  # the weight of a norm that only the router reads through
    in_norm: str | None = None  # the experts' own input norm; without one they read the MLP's input
    out_norm: str | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class SideInputs:
    """Gemma 4's per-layer embeddings, of which each block reads `size` values."""

    size: int
    table: str
    projection: str
    norm: str
    block_gate: str
    block_projection: str
    block_norm: str


@dataclass(frozen=True, slots=True, kw_only=True)
class BlockPlan:
    """Module names, here and in its parts, are relative to `prefix`."""

    prefix: str
    mixer: Attention | DeltaNet
    mlp: Mlp | None
    experts: Experts | None = None  # their output is added to the MLP's
    mixer_norm: str
    feed_norm: str
    mixer_out_norm: str | None = None
    feed_out_norm: str | None = None
    stream_scale: str | None = None  # a number that scales the residual stream after the block


@dataclass(frozen=True, slots=True, kw_only=True)
class Architecture:
    hidden: int
    activation: str
    gated: bool
    centered_norm: bool  # LayerNorm, as against RMSNorm
    norm_epsilon: float
    norm_offset: float = 0.0  # added to every norm's weight
    embedding: str
    embedding_scale: float = 1.0
    positions: str | None = None  # a learned table
    side_inputs: SideInputs | None = None
    blocks: tuple[BlockPlan, ...]
    update_scale: float = 1.0  # of all that a block adds to the residual stream
    final_norm: str
    head: str = "lm_head"
    logit_scale: float = 1.0
    logit_cap: float | None = None

    @property
    def attentions(self) -> list[Attention]:
        return [block.mixer for block in self.blocks if isinstance(block.mixer, Attention)]

    def with_blocks(self, change: Callable[[int, BlockPlan], BlockPlan]) -> "Architecture":
        return replace(self, blocks=tuple(change(*pair) for pair in enumerate(self.blocks)))
