"""A decoder as data: its sizes, and the names of its modules in the file."""

from dataclasses import dataclass
from typing import Any

from shamanq_formats import ShamanQError

from .rope import Rope

Config = dict[str, Any]


class UnsupportedError(ShamanQError):
    """The message names what the native engine lacks."""


@dataclass(frozen=True, slots=True, kw_only=True)
class BlockPlan:
    """Module names are relative to `prefix`."""

    prefix: str
    qkv: tuple[str, ...]  # three layers, or one fused
    out: str
    up: tuple[str, ...]  # gate and up, or one layer
    down: str
    attention_norm: str
    mlp_norm: str
    q_norm: str | None = None
    k_norm: str | None = None
    attention_out_norm: str | None = None
    mlp_out_norm: str | None = None
    attention_scale: float
    window: int = 0
    rope: Rope | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class Architecture:
    hidden: int
    heads: int
    kv_heads: int
    head_size: int
    activation: str
    gated: bool
    centered_norm: bool  # LayerNorm, as against RMSNorm
    norm_epsilon: float
    norm_offset: float = 0.0  # added to every norm's weight
    embedding: str
    embedding_scale: float = 1.0
    positions: str | None = None  # a learned table
    blocks: tuple[BlockPlan, ...]
    final_norm: str
    head: str = "lm_head"
