"""The MLP and the mixture of experts. In decode, routing never leaves the device."""

from dataclasses import replace

import torch
import triton
from torch import Tensor

from ...families.architecture import Experts, Mlp
from ...kernels.triton import rows
from .inputs import Prepared
from .loading import Loader
from .norms import Norm, options_for
from .routes import Routes


class MlpLayer:
    def __init__(self, loader: Loader, prefix: str, plan: Mlp, norm: Norm) -> None:
        up, down = loader.weights.mlp(prefix, plan)
        self.up = loader.activated_group(up, norm)
        self.down = loader.group([down])
        self._out_norm = loader.norm(prefix, plan.out_norm)
        self._out_gate = None
        if plan.out_gate:
            (gate,) = loader.weights.linears(prefix, (plan.out_gate,), loader.plan.hidden, 1)
            self._out_gate = loader.dense(gate, norm)
        self.is_plain = not (plan.out_norm or plan.out_gate)

    def activations(self, x: Prepared) -> Prepared:
        return self.up.feed(x, self.down.input)

    def __call__(self, x: Prepared, stream: Tensor) -> Tensor:
        """`x` is the residual stream, prepared for the up layers."""
        update = self.down(self.activations(x))
        if self._out_gate:
            update *= self._out_gate(stream).sigmoid_()
        return self._out_norm(update)


class ExpertsLayer:
    def __init__(self, loader: Loader, prefix: str, plan: Experts, norm: Norm) -> None:
        router, up, down = loader.weights.experts(prefix, plan)
        self._plan = plan
        self._count = router.layer.rows
        hidden = loader.plan.hidden
        in_norm = loader.norm(prefix, plan.in_norm) if plan.in_norm else norm
        self._up = loader.activated_group([up], in_norm, plan.chosen)
        self._down = loader.group([down], chosen=plan.chosen)
        self.out_norm = loader.norm(prefix, plan.out_norm)
        if plan.router_scale:
            scale = loader.weights.floats(f"{prefix}.{plan.router_scale}", hidden) * hidden**-0.5
            norm = replace(norm, weight=loader.on.take(scale))
        self._router = loader.dense(router, norm)
        scales = loader.weights.expert_scales(prefix, plan, self._count)
        self._scales = None if scales is None else loader.on.take(scales)

    def __call__(self, stream: Tensor) -> tuple[Tensor, Tensor]:
        """Return the outputs [tokens · chosen, hidden], and their shares [tokens, chosen]."""
        routes, shares = self._route(stream)
        x = self._up.feed(self._up.input.prepare(stream, routes), self._down.input, routes)
        return self._down(x, routes), shares

    def _route(self, stream: Tensor) -> tuple[Routes, Tensor]:
        shares = stream.new_empty(len(stream), self._plan.chosen)
        experts = torch.empty_like(shares, dtype=torch.int32)
        rows.choose_kernel[len(stream),](
            logits=self._router(stream),
            routes=experts,
            shares=shares,
            scales=self._scales,
            experts=self._count,
            chosen=self._plan.chosen,
            normalizes=self._plan.normalizes,
            block=triton.next_power_of_2(self._count),
            **options_for(self._count),
        )
        return Routes(experts, self._count), shares
