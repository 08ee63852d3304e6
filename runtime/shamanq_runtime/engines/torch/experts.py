"""Open up transformers' fused experts, so that each stack of matrices is a module."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.row_counts import with_usual_rows


class ExpertStack(nn.Module):
    """One linear layer for each expert. It is called on tokens that are sorted by expert."""

    def __init__(self, weight: nn.Parameter, bias: nn.Parameter | None, transposed: bool) -> None:
        super().__init__()
        self.weight, self.bias, self.transposed = weight, bias, transposed

    def forward(self, x: Tensor, counts: Sequence[int]) -> Tensor:
        weights = (self.weight.mT if self.transposed else self.weight).unbind()
        biases = [None] * len(weights) if self.bias is None else self.bias.unbind()
        experts = zip(x.split(list(counts)), weights, biases, strict=True)
        outputs = [
            nn.functional.linear(with_usual_rows(tokens), weight, bias)[: len(tokens)]
            for tokens, weight, bias in experts
            if len(tokens)
        ]
        return torch.cat(outputs)


def open_experts(model: nn.Module) -> None:
    """Replace fused experts' parameters by ExpertStacks.

    They are recognized by the attributes that transformers' `use_experts_implementation` sets.
    """
    fused: Any
    for fused in list(model.modules()):
        if not hasattr(fused, "is_concatenated") or isinstance(fused, _Routed):
            continue
        names = ("gate_up_proj" if fused.has_gate else "up_proj"), "down_proj"
        if any(getattr(fused._parameters.get(name), "ndim", 0) != 3 for name in names):
            continue
        for name in names:
            bias = fused._parameters.pop(f"{name}_bias", None) if fused.has_bias else None
            setattr(
                fused, name, ExpertStack(fused._parameters.pop(name), bias, fused.is_transposed)
            )
        fused.__class__ = _routed(fused.__class__)


class _Routed:
    def forward(
        self: Any, hidden_states: Tensor, top_k_index: Tensor, top_k_weights: Tensor
    ) -> Any:
        tokens = hidden_states.flatten(0, -2)
        chosen = top_k_index.shape[-1]
        experts, order = top_k_index.flatten().sort(stable=True)
        counts = experts.bincount(minlength=self.num_experts).tolist()
        x = tokens[order // chosen]
        if self.has_gate:
            inner = self._apply_gate(self.gate_up_proj(x, counts))
        else:
            inner = self.act_fn(self.up_proj(x, counts))
        y = self.down_proj(inner, counts)
        if self.has_post_expert_norm:
            y = self._apply_post_expert_norm(y, experts)
        by_token = y[order.argsort()].view(len(tokens), chosen, -1)
        weighted = by_token * top_k_weights.view(-1, chosen, 1)
        return weighted.sum(1).to(hidden_states.dtype).view(*hidden_states.shape[:-1], -1)


@cache
def _routed(stock: type) -> type:
    return type(stock.__name__, (_Routed, stock), {})
