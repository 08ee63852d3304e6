"""The MLP and the mixture of experts. Routing never leaves the device."""

from dataclasses import replace

import torch
import triton
from torch import Tensor

from ...families.architecture import Experts, Mlp, UnsupportedError
from ...kernels.triton import rows
from .launch import Preparation
from .loading import Loader
from .norms import Norm, options_for


def _activated(up: Tensor, activation: int, *, gated: bool) -> tuple[Tensor, Preparation]:
    x, gates = up.chunk(2, 1) if gated else (up, None)
    return x, Preparation(activation=activation, gates=gates)


class MlpLayer:
    def __init__(self, loader: Loader, prefix: str, plan: Mlp, norm: Norm) -> None:
        if plan.out_gate:
            raise UnsupportedError("a gate on an MLP's output")
        up, down = loader.weights.mlp(prefix, plan)
        self._up, self._down, self._norm = loader.group(up), loader.group([down]), norm
        self._activation, self._gated = loader.activation, loader.plan.gated
        self.out_norm = loader.norm(prefix, plan.out_norm)

    def __call__(self, stream: Tensor, into: tuple[Tensor, float] | None) -> Tensor:
        up = self._up(stream, Preparation(self._norm))
        return self._down(*_activated(up, self._activation, gated=self._gated), into=into)


class ExpertsLayer:
    def __init__(self, loader: Loader, prefix: str, plan: Experts, norm: Norm) -> None:
        router, up, down = loader.weights.experts(prefix, plan)
        if router.layer.is_packed or router.layer.bias:
            raise UnsupportedError("this kind of router")
        self._plan, self._router = plan, loader.on.take(router.parts["weight"]).to(loader.on.dtype)
        self._up, self._down = loader.group([up]), loader.group([down])
        self._activation, self._gated = loader.activation, loader.plan.gated
        self._norm = loader.norm(prefix, plan.in_norm) if plan.in_norm else norm
        self.out_norm = loader.norm(prefix, plan.out_norm)
        self._router_norm, self._scales, (count, hidden) = norm, None, self._router.shape
        if plan.router_scale:
            scale = loader.weights.floats(f"{prefix}.{plan.router_scale}", hidden) * hidden**-0.5
            self._router_norm = replace(norm, weight=loader.on.take(scale))
        if plan.scales:
            self._scales = loader.on.take(loader.weights.floats(f"{prefix}.{plan.scales}", count))

    def __call__(self, stream: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs [tokens · chosen, hidden], and their shares [tokens, chosen]."""
        routes, shares = self._route(stream)
        up = self._up(stream, Preparation(self._norm), routes)
        return self._down(*_activated(up, self._activation, gated=self._gated), routes), shares

    def _route(self, stream: Tensor) -> tuple[Tensor, Tensor]:
        (count, hidden), tokens, norm = self._router.shape, len(stream), self._router_norm
        logits, shares = (
            stream.new_empty(tokens, count),
            stream.new_empty(tokens, self._plan.chosen),
        )
        routes, block = torch.empty_like(shares, dtype=torch.int32), triton.next_power_of_2(hidden)
        rows.router_kernel[tokens, triton.cdiv(count, rows.ROUTER_ROWS.value)](
            *(stream, logits, self._router, norm.weight, norm.epsilon, count, hidden, block),
            **options_for(block),
        )
        rows.choose_kernel[tokens,](
            *(logits, routes, shares, self._scales, count, self._plan.chosen),
            normalizes=self._plan.normalizes,
            block=triton.next_power_of_2(count),
            **options_for(count),
        )
        return routes, shares
