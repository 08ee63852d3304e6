"""The paper's settings for each type of layer. This is the only module that knows layer names."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Role:
    prior: float  # the layer's weight in the hand table of ranks
    order: int  # its place in the per-layer schedule
    epoch_share: float  # of the tuning epochs, under layer_epochs = by_role
    writes_residual: bool = False  # its output is added to the residual stream


_QUERY = Role(prior=0.85, order=0, epoch_share=0.25)
_VALUE = Role(prior=1.1, order=1, epoch_share=0.5)
_OUTPUT = Role(prior=1.0, order=2, epoch_share=0.5, writes_residual=True)
_KEY = Role(prior=0.9, order=3, epoch_share=0.25)
_GATE = Role(prior=1.0, order=4, epoch_share=0.75)
_UP = Role(prior=1.05, order=5, epoch_share=1.0)
_DOWN = Role(prior=1.15, order=6, epoch_share=1.0, writes_residual=True)
# A fused projection takes the mean prior of its parts.
_QUERY_KEY_VALUE = Role(prior=0.95, order=0, epoch_share=0.5)
_GATE_UP = Role(prior=1.025, order=4, epoch_share=1.0)
_UNKNOWN = Role(prior=1.0, order=7, epoch_share=1.0)

_BY_ENDING = {
    ("q_proj",): _QUERY,
    ("k_proj",): _KEY,
    ("v_proj",): _VALUE,
    ("qkv_proj", "c_attn", "query_key_value"): _QUERY_KEY_VALUE,
    ("o_proj", "out_proj", "attn.c_proj", "dense"): _OUTPUT,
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
