"""A decoder as data: its sizes, and the names of its modules in the file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .recurrent import Recurrent
from .rope import Rope

Config = dict[str, Any]


@dataclass(frozen=True, slots=True, kw_only=True)
class Latent:
    """Makes an attention latent: every head's key and value are expanded from one vector.

    Only that vector is cached, after the part of the keys that RoPE turns. The two are the
    attention's one KV head. Its `inputs` give the queries or their own latent, and then those two.
    """

    rank: int
    plain_size: int  # the part of a head's query and key that RoPE does not turn
    value_size: int
    is_interleaved: bool  # RoPE turns neighbouring values, and not the two halves
    norm: str
    up: str
    query_rank: int  # 0 if the queries have no latent, and then the next two do not exist
    query_norm: str
    query_up: str
    epsilon: float = 1e-6  # of both norms, whatever the model's other norms have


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
    sinks: str | None = None  # for each head, a logit that takes attention and has no value
    latent: Latent | None = None

    @property
    def query_rows(self) -> int:
        if self.latent:
            return self.heads * (self.head_size - self.latent.rank + self.latent.plain_size)
        return self.heads * self.head_size

    @property
    def input_rows(self) -> int:
        if self.latent:
            return (self.latent.query_rank or self.query_rows) + self.head_size
        query_heads = 2 * self.heads if self.gated else self.heads
        if self.source is not None:
            return self.head_size * query_heads
        key_and_value_heads = self.kv_heads if self.values_are_keys else 2 * self.kv_heads
        return self.head_size * (query_heads + key_and_value_heads)

    @property
    def output_columns(self) -> int:
        return self.heads * (self.latent.value_size if self.latent else self.head_size)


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
    is_sigmoid: bool = False  # an expert's weight is a sigmoid of its logit, and not a softmax
    choice_bias: str | None = None  # is added to the weights for the choice alone
    groups: int = 1  # of neighbouring experts. A token chooses among its best `chosen_groups`
    chosen_groups: int = 1
    scale: float = 1.0  # of every expert's output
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
    mixer: Attention | Recurrent
    mlp: Mlp | None
    experts: Experts | None = None  # their output is added to the MLP's
    mixer_norm: str
    feed_norm: str | None = None  # None if the block has neither an MLP nor experts
    mixer_out_norm: str | None = None
    feed_out_norm: str | None = None
    stream_scale: str | None = None  # a number that scales the residual stream after the block


@dataclass(frozen=True, slots=True)
class ClampedGate:
    """gpt-oss's activation: g · sigmoid(α g) · (u + 1), where g and u alternate and are clamped."""

    alpha: float
    limit: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Architecture:
    hidden: int
    activation: str
    gated: bool
    clamped_gate: ClampedGate | None = None  # takes the place of the activation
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

    @property
    def expanded_bytes(self) -> int:
        """The memory beside the file: latent attention's expansion is held in FP16."""
        return sum(
            2 * attention.heads * latent.rank * (latent.plain_size + latent.value_size)
            for attention in self.attentions
            if (latent := attention.latent)
        )

    def with_blocks(self, change: Callable[[int, BlockPlan], BlockPlan]) -> "Architecture":
        return replace(self, blocks=tuple(change(*pair) for pair in enumerate(self.blocks)))
