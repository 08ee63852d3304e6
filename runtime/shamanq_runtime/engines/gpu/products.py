"""Layers that share an input: one launch if all are filtered, and two if any has factors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np
from torch import Tensor

from shamanq_formats.dense import experts_of
from shamanq_formats.dtypes import Array
from shamanq_formats.filters import SEGMENT
from shamanq_formats.manifest import Layer

from .dense import DenseLayer
from .device import Device
from .inputs import InputForms, Prepared, blocks_of, spare_target
from .launch import PLAIN_TAPS, Joiner, Launch, Stored
from .layout import Matrix, Sum
from .norms import NO_NORM, Norm
from .routes import Routes

Parts = Mapping[str, Array]
Into = tuple[Tensor, float]  # a tensor, and how many times the outputs are added to it


class _Matrices:
    """Gathers the packed layers of a group: first every Vᵀ, then every U and filtered matrix."""

    def __init__(self, group: Sequence[tuple[Layer, Parts, int]]) -> None:
        """Each layer comes with the index of its first output."""
        self.signs = Joiner()
        self.taps = Joiner(PLAIN_TAPS)
        self.scales = Joiner()
        self.first: list[Sum] = []
        self.second: list[Sum] = []
        self.forms: list[tuple[Array, int]] = []
        inputs = [self._inputs_of(layer, parts) for layer, parts, _ in group]
        self.spare_blocks = 0
        for (layer, parts, y_at), blocks in zip(group, inputs, strict=True):
            add = self._filtered if layer.filter else self._factors
            self.second.append(Sum(add(layer, parts, blocks), layer.rows, y_at))

    def _inputs_of(self, layer: Layer, parts: Parts) -> list[int]:
        """Return the first block of each stage's input. Equal forms are made only once."""
        rotation = layer.filter.rotation if layer.filter else 0
        places = []
        for scale in parts["s2"].reshape(max(layer.experts, 1), -1, layer.columns).swapaxes(0, 1):
            is_equal = [
                form_rotation == rotation and np.array_equal(form_scale, scale)
                for form_scale, form_rotation in self.forms
            ]
            if any(is_equal):
                form = is_equal.index(True)
            else:
                form = len(self.forms)
                self.forms.append((scale, rotation))
            places.append(form * blocks_of(layer.columns))
        return places

    def _matrix(self, layer: Layer, signs: Array, **more: Any) -> Matrix:
        expert_bytes = signs.size // max(layer.experts, 1)
        return Matrix(signs_at=self.signs.add(signs), expert_bytes=expert_bytes, **more)

    def _filtered(self, layer: Layer, parts: Parts, blocks: list[int]) -> list[Matrix]:
        assert layer.filter
        matrix = self._matrix(
            layer,
            parts["signs"],
            columns=layer.columns,
            block=blocks[0],
            filter=layer.filter,
            taps_at=self.taps.add(parts["taps"]),
            rotation=layer.filter.rotation,
            scale_at=self.scales.add(parts["s1"]),
            expert_scales=layer.rows,
            is_normed=True,
        )
        if not layer.has_expert_rates:
            return [matrix]
        experts = experts_of(layer, parts)
        offsets = accumulate((tensors["signs"].size for _, tensors in experts), initial=0)
        filters = [expert.filter for expert, _ in experts]
        return [replace(matrix, experts=list(zip(offsets, filters, strict=False)))]

    def _factors(self, layer: Layer, parts: Parts, blocks: list[int]) -> list[Matrix]:
        rank = layer.stage_rank
        scale_at = self.scales.add(parts["s1"])
        stages = []
        vt = self._matrix(layer, parts["vt"], columns=layer.columns, block=0, is_normed=True)
        u = self._matrix(
            layer, parts["u"], columns=rank, block=0, expert_scales=layer.stages * layer.rows
        )
        for stage, block in enumerate(blocks):
            vt_at, u_at = (m.signs_at + stage * m.expert_bytes // layer.stages for m in (vt, u))
            middle = len(self.forms) * blocks_of(layer.columns) + self.spare_blocks
            self.spare_blocks += blocks_of(rank)
            self.first.append(Sum([replace(vt, signs_at=vt_at, block=block)], rank, block=middle))
            stages.append(
                replace(u, signs_at=u_at, block=middle, scale_at=scale_at + stage * layer.rows)
            )
        return stages


class LinearGroup:
    """The layers read their input through `norm`, and their outputs lie side by side.

    With an `activation`, they can only `feed` another group. If `is_gated`, the second half of the
    outputs multiplies the activated first half. `chosen` is the number of experts for each token.
    """

    def __init__(
        self,
        group: Sequence[tuple[Layer, Parts]],
        on: Device,
        norm: Norm = NO_NORM,
        activation: int = 0,
        *,
        is_gated: bool = False,
        chosen: int = 1,
    ) -> None:
        *rows_at, self.rows = accumulate((layer.rows for layer, _ in group), initial=0)
        placed = [(*member, y_at) for member, y_at in zip(group, rows_at, strict=True)]
        self._dense = [
            (DenseLayer(on.take(parts["weight"]), norm), y_at)
            for layer, parts, y_at in placed
            if not layer.is_packed
        ]
        matrices = _Matrices([member for member in placed if member[0].is_packed])
        self.input = InputForms(matrices.forms, on, norm, matrices.spare_blocks)
        biases = [
            layer_parts.get("bias", np.zeros(layer.rows, np.float32))
            for layer, layer_parts in group
        ]
        stored = Stored(
            signs=on.joined(matrices.signs.arrays),
            taps=on.joined(matrices.taps.arrays),
            scales=on.joined(matrices.scales.arrays),
            bias=on.joined(biases) if any(layer.bias for layer, _ in group) else None,
        )
        self._activation = activation
        self._is_gated = is_gated
        halves = len(group) == 2 and group[0][0].rows == group[1][0].rows
        is_aligned = len(group) == 1 and not (is_gated and self.rows % (2 * SEGMENT))
        self._can_feed = not self._dense and (is_aligned or (is_gated and halves))
        self.launches = []
        if matrices.first:
            unscaled = Stored(stored.signs, stored.taps, None)
            self.launches.append(Launch(matrices.first, unscaled, on, rows_of_a_token=chosen))
        self.launches.append(
            Launch(
                sums=matrices.second,
                stored=stored,
                on=on,
                activation=activation if self._can_feed else 0,
                is_gated=is_gated and self._can_feed,
                rows_of_a_token=chosen,
            )
        )
        self._filters = any(layer.filter for layer, _ in group)

    def __call__(
        self, x: Tensor | Prepared, routes: Routes | None = None, into: Into | None = None
    ) -> Tensor:
        """FP32 [tokens, columns] → [tokens, Σ rows]; with `routes`, a row for each of them."""
        x = x if isinstance(x, Prepared) else self.input.prepare(x, routes)
        y, added = into or (self.launches[0].stored.taps.new_empty(len(x.values), self.rows), 0)
        self._run(x, routes, (y, added), None)
        for layer, y_at in self._dense:
            assert x.source is not None and not added
            layer(x.source, y, y_at)
        return y

    def feed(
        self,
        x: Prepared,
        reader: InputForms,
        routes: Routes | None = None,
        into: Into | None = None,
    ) -> Prepared:
        """Return the outputs, prepared for `reader`. With `into`, they are first added to it."""
        if self._can_feed and reader.can_be_fused:
            prepared = reader.empty(len(x.values), into[0] if into else None, is_dense=x.is_dense)
            self._run(x, routes, into, reader.target(prepared))
            return prepared
        y = self(x, routes, into)
        y, gates = y.chunk(2, 1) if self._is_gated else (y, None)
        return reader.prepare(y, routes, self._activation, gates)

    def _run(
        self,
        x: Prepared,
        routes: Routes | None,
        output: Into | None,
        target: tuple[Any, ...] | None,
    ) -> None:
        *first, last = self.launches
        norm = self.input.norm(x)
        for launch in first:
            launch(x, routes, norm, None, spare_target(x))
        last(x, routes, norm if self._filters else None, output, target)
