"""gpt-oss: a mixture with attention sinks, biases throughout, and a clamped SwiGLU."""

from dataclasses import replace

from . import llama
from .architecture import Architecture, ClampedGate, Config

_USUAL_ALPHA = 1.702  # with it, x · sigmoid(αx) is close to GELU


def describe(config: Config) -> Architecture:
    experts = llama.experts_at("mlp.experts", "mlp.router", config["num_experts_per_tok"])
    gate = ClampedGate(config.get("swiglu_alpha", _USUAL_ALPHA), config["swiglu_limit"])
    base = llama.describe(config, sinks="self_attn.sinks")
    sparse = base.with_blocks(lambda _, block: replace(block, mlp=None, experts=experts))
    return replace(sparse, clamped_gate=gate)
