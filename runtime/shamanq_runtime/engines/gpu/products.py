"""Layers that share an input, on the product kernels."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from shamanq_formats.manifest import Layer

from ...kernels.triton.members import Member
from .device import Device
from .filtered import FilteredLayers
from .launch import AS_IT_IS, FEW_TOKENS, Launch, Parts, Preparation, starts_of


class LinearGroup:
    """Their outputs lie side by side. Each form of layer has launches of its own."""

    def __init__(self, group: Sequence[tuple[Layer, Parts]], on: Device) -> None:
        self.rows, rows_at = sum(m.rows for m, _ in group), starts_of([m.rows for m, _ in group])
        biases = [own.get("bias", np.zeros(layer.rows, np.float32)) for layer, own in group]
        bias = on.joined(biases) if any(layer.bias for layer, _ in group) else None
        self._forms: list[_Factors | FilteredLayers] = []
        for form in (_Factors, FilteredLayers):
            own = [
                i for i, (m, _) in enumerate(group) if bool(m.filter) == (form is FilteredLayers)
            ]
            if own:
                self._forms.append(
                    form([group[i] for i in own], [rows_at[i] for i in own], bias, on)
                )

    def __call__(
        self,
        x: Tensor,
        given: Preparation = AS_IT_IS,
        routes: Tensor | None = None,
        into: tuple[Tensor, float] | None = None,
    ) -> Tensor:
        """FP32 [tokens, columns] → [tokens, Σ rows]; with `routes`, a row for each of them.

        With `into`, so many times the result is added to that tensor.
        """
        y, added = into or (x.new_empty(len(x) if routes is None else routes.numel(), self.rows), 0)
        for form in self._forms:
            form(x, given, routes, y, added)
        return y


class _Factors:
    """Two launches: every Vᵀ, then every U."""

    def __init__(
        self,
        group: Sequence[tuple[Layer, Parts]],
        rows_at: list[int],
        bias: Tensor | None,
        on: Device,
    ) -> None:
        layers, parts = zip(*group, strict=True)
        whole = {name: on.joined([own[name] for own in parts]) for name in ("u", "vt", "s1", "s2")}
        at = {name: starts_of([own[name].size for own in parts]) for name in whole}
        ranks_at = starts_of([m.rank for m in layers])
        first, second = [], []
        for i, (layer, own) in enumerate(group):
            each = {name: own[name].size // max(layer.experts, 1) for name in whole}
            first += [
                Member(
                    signs_at=at["vt"][i] + stage * each["vt"] // layer.stages,
                    rows=layer.stage_rank,
                    columns=layer.columns,
                    in_scale_at=at["s2"][i] + stage * layer.columns,
                    y_at=ranks_at[i] + stage * layer.stage_rank,
                    expert_signs=each["vt"],
                    expert_scales=each["s2"],
                )
                for stage in range(layer.stages)
            ]
            second.append(
                Member(
                    signs_at=at["u"][i],
                    rows=layer.rows,
                    columns=layer.stage_rank,
                    stages=layer.stages,
                    x_at=ranks_at[i],
                    out_scale_at=at["s1"][i],
                    y_at=rows_at[i],
                    expert_signs=each["u"],
                    expert_scales=each["s1"],
                )
            )
        self._vt = Launch(first, whole["vt"], (whole["s2"], None, None), on)
        self._u = Launch(second, whole["u"], (None, whole["s1"], bias), on)

    def __call__(
        self, x: Tensor, given: Preparation, routes: Tensor | None, y: Tensor, added: float
    ) -> None:
        count = len(y)
        if routes is None and count > FEW_TOKENS:
            self._vt.many(given(x), middle := x.new_empty(count, self._vt.rows))
            self._u.many(middle, y, added)
            return
        middle = x.new_empty(self._vt.splits(1 if routes is None else count), count, self._vt.rows)
        self._vt.few(x[None], middle, given, routes)
        self._u.few(middle, y[None], AS_IT_IS, routes, added)
