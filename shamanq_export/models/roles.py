"""The paper's settings by layer type. This is the only module that knows layer names."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Role:
    weight: float  # in the hand table of ranks
    order: int  # in the per-layer schedule
    epoch_share: float  # of the tuning epochs, under layer_epochs = by_role
    writes: bool = False  # its output is added to the residual stream


_Q, _V, _K = Role(0.85, 0, 0.25), Role(1.1, 1, 0.5), Role(0.9, 3, 0.25)
_GATE, _UP = Role(1.0, 4, 0.75), Role(1.05, 5, 1.0)
_O, _DOWN = Role(1.0, 2, 0.5, writes=True), Role(1.15, 6, 1.0, writes=True)
# A fused projection takes the mean weight of its parts.
_QKV, _GATE_UP = Role(0.95, 0, 0.5), Role(1.025, 4, 1.0)
_UNKNOWN = Role(1.0, 7, 1.0)

_BY_ENDING = {
    ("q_proj",): _Q,
    ("k_proj",): _K,
    ("v_proj",): _V,
    ("qkv_proj", "c_attn", "query_key_value"): _QKV,
    ("o_proj", "out_proj", "attn.c_proj", "dense"): _O,
    ("gate_proj",): _GATE,
    ("gate_up_proj",): _GATE_UP,
    ("up_proj", "c_fc", "fc1", "dense_h_to_4h"): _UP,
    ("down_proj", "mlp.c_proj", "fc2", "dense_4h_to_h"): _DOWN,
}


def role_of(layer: str) -> Role:
    for endings, role in _BY_ENDING.items():
        if any(layer.endswith(f".{ending}") for ending in endings):
            return role
    return _UNKNOWN
