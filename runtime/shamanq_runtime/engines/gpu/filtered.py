"""Layers of filtered signs in three launches: the rotation, the signs, and the filter."""

from collections.abc import Sequence

import numpy as np
import torch
import triton
from torch import Tensor

from shamanq_formats.filters import PHASES, SEGMENT, sign_rows
from shamanq_formats.manifest import Layer
from shamanq_formats.signs import padded

from ...kernels.triton import filtering
from ...kernels.triton.members import Member
from .device import Device, launch_options
from .launch import AS_IT_IS, FEW_TOKENS, Launch, Parts, Preparation, starts_of


class FilteredLayers:
    """Layers whose input scales are the same share one rotated input."""

    def __init__(
        self,
        group: Sequence[tuple[Layer, Parts]],
        rows_at: Sequence[int],
        bias: Tensor | None,
        on: Device,
        *,
        rotates_rows: bool = True,
    ) -> None:
        self._columns, self._experts = group[0][0].columns, max(group[0][0].experts, 1)
        at = {n: starts_of([own[n].size for _, own in group]) for n in ("signs", "s1", "taps")}
        signs, self.s1, self.taps = (on.joined([own[name] for _, own in group]) for name in at)
        inputs: dict[tuple[int, bytes], int] = {}
        members: list[Member] = []
        rows: list[filtering.SegmentRow] = []
        for i, (layer, own) in enumerate(group):
            assert layer.filter
            stored, sums_at = layer.filter, sum(member.rows for member in members)
            index = inputs.setdefault((stored.rotation, own["s2"].tobytes()), len(inputs))
            segments, width = stored.segments(layer.rows), padded(layer.columns)
            members.append(
                Member(
                    signs_at=at["signs"][i],
                    rows=sign_rows(segments),
                    columns=width,
                    x_at=index * width,
                    y_at=sums_at,
                    expert_signs=own["signs"].size // self._experts,
                )
            )
            rows += [
                filtering.SegmentRow(
                    sums_at=sums_at + segment.first_sign,
                    rows=segment.rows,
                    outputs=min(segment.rows, layer.rows - segment.first_row),
                    rate=segment.rate,
                    taps_at=at["taps"][i] + (segment.rate - 1) * PHASES * stored.length,
                    length=stored.length,
                    rotation=stored.rotation * rotates_rows,
                    scale_at=at["s1"][i] + segment.first_row,
                    expert_scales=layer.rows,
                    y_at=rows_at[i] + segment.first_row,
                )
                for segment in segments
            ]
        self.s2 = on.joined([np.frombuffer(bytearray(s2), np.float16) for _, s2 in inputs])
        self.rotations = torch.tensor([r for r, _ in inputs], dtype=torch.int32, device=on.device)
        self.segments = torch.tensor(rows, dtype=torch.int32, device=on.device)
        self.launch, self._bias = Launch(members, signs, (None, None, None), on), bias

    def __call__(
        self, x: Tensor, given: Preparation, routes: Tensor | None, y: Tensor, added: float
    ) -> None:
        x, count, inputs, launch = given(x), len(y), len(self.rotations), self.launch
        rotated = x.new_empty(count, inputs * padded(self._columns))
        filtering.rotate_kernel[count, triton.cdiv(self._columns, SEGMENT), inputs](
            *(x, rotated, self.s2, self.rotations, routes),
            *(x.stride(0), self._columns, self._experts, count // len(x)),
            **launch_options(),
        )
        if routes is None and count > FEW_TOKENS:
            launch.many(rotated, (sums := x.new_empty(1, count, launch.rows))[0])
        else:
            sums = x.new_empty(launch.splits(1 if routes is None else count), count, launch.rows)
            launch.few(rotated[None], sums, AS_IT_IS, routes)
        filtering.filter_kernel[count, len(self.segments)](
            *(sums, y, self.segments, self.taps, self.s1, self._bias, routes, float(added)),
            *(len(sums), launch.rows, y.shape[1]),
            **launch_options(),
        )
