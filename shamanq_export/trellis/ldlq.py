"""The state of one matrix under LDLQ: its rotated weights, its errors so far, and its signs.

A matrix is cut into tiles of one segment of rows and one panel of columns. `method.run_ldlq` is
the loop over those tiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from shamanq_formats.filters import SEGMENT, segment_sizes, segments_of, sign_rows
from shamanq_formats.signs import TILE, packed_shape, padded
from shamanq_formats.sizes import ceil_div
from shamanq_runtime.kernels.reference import rotate
from shamanq_runtime.kernels.trellis import MOST_SIGNS, Tiles

from .codes import ROTATION, error_by_rate
from .incoherence import (
    PANEL,
    InputSide,
    OutputSide,
    added_variances,
    strips_of,
    to_half,
    weight_errors,
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Tile:
    matrix: "Encoding"
    segment: int
    panel: int
    columns: slice
    rows: slice
    width: int  # the last panel and the last segment may be smaller than the others
    height: int
    rate: int


class _Feedback(NamedTuple):
    column_strips: list[Tensor]  # of H's LDL factor
    row_strips: list[Tensor]  # of G's; none if G is diagonal
    gains: Tensor  # by which each segment's code is enlarged


class Encoding:
    """One matrix on its way through the encoder. Its arrays are [columns, rows], and rotated."""

    def __init__(
        self,
        weight: Tensor,
        inputs: InputSide,
        outputs: OutputSide,
        rates: Sequence[int],
        *,
        rotates_rows: bool = True,
    ) -> None:
        self._segments = segments_of(segment_sizes(len(weight)), rates)
        self._pivots = inputs.pivots / inputs.pivots.sum()
        self._segment_costs = outputs.costs
        self._column_strips, self._row_strips, self._gains = _feedback(inputs, outputs, rates)
        row_gains = self._gains.repeat_interleave(SEGMENT)[: len(weight)]
        self.s1 = to_half(outputs.s1 * row_gains)
        self.s2 = inputs.s2
        scaled = weight * (row_gains / self.s1)[:, None] / inputs.s2
        self._weights = _rotated(scaled, rotates_rows=rotates_rows)
        # The weights less their encoded values, which later rows make up for.
        self._errors = torch.empty_like(self._weights)
        # The same for the weights as earlier rows have moved them, which later columns make up for.
        self._moved_errors = torch.empty_like(self._weights) if self._row_strips else self._errors
        shape = packed_shape(sign_rows(self._segments), len(self._weights))
        self.signs = weight.new_zeros(shape, dtype=torch.uint8)
        self.cost = weight.new_zeros(())  # the KL that the errors are expected to cause

    @property
    def steps(self) -> int:
        """How many anti-diagonals of tiles there are."""
        return len(self._column_strips) + max(len(self._row_strips) - 1, 0)

    def tiles_at(self, step: int) -> list[Tile]:
        """Return the tiles of one step. Under a dense G, each segment lags the one above by one."""
        tiles = []
        for index, segment in enumerate(self._segments):
            panel = step - index if self._row_strips else step
            if 0 <= panel < len(self._column_strips):
                tile = Tile(
                    matrix=self,
                    segment=index,
                    panel=panel,
                    columns=slice(panel * PANEL, (panel + 1) * PANEL),
                    rows=slice(segment.first_row, segment.first_row + SEGMENT),
                    width=len(self._column_strips[panel]),
                    height=segment.rows,
                    rate=segment.rate,
                )
                tiles.append(tile)
        return tiles

    def write_targets(self, tile: Tile, buffers: Tiles, slot: int) -> Tensor:
        """Fill a slot of the encoder's buffers. Return the weights as earlier rows moved them."""
        columns, rows = tile.columns, tile.rows
        gain = self._gains[tile.segment]
        moved = self._weights[columns, rows]
        if self._row_strips:
            from_rows = self._row_strips[tile.segment][:, : rows.start].float()
            moved = moved.addmm(self._errors[columns, : rows.start], from_rows.T)
        strip = self._column_strips[tile.panel].float()
        targets = moved.addmm(strip[:, : columns.start], self._moved_errors[: columns.start, rows])
        buffers.targets[slot, : tile.width, : tile.height] = targets / gain
        buffers.errors[slot, : tile.width, : tile.height] = moved / gain
        buffers.feedback[slot, : tile.width, : tile.width] = strip[:, columns.start :]
        return moved

    def keep_result(self, tile: Tile, buffers: Tiles, slot: int, moved: Tensor) -> None:
        """Take a tile's errors and signs from the encoder's buffers, and add up their cost."""
        columns, rows = tile.columns, tile.rows
        gain = self._gains[tile.segment]
        errors = buffers.errors[slot, : tile.width, : tile.height] * gain
        self._moved_errors[columns, rows] = errors
        if self._row_strips:
            self._errors[columns, rows] = errors + (self._weights[columns, rows] - moved)

        from_earlier_panels = buffers.targets[slot, : tile.width, : tile.height] * gain - moved
        within_panel = buffers.feedback[slot, : tile.width, : tile.width]
        rounding_errors = from_earlier_panels.addmm(within_panel, errors)
        weighted_error = self._pivots[columns] @ rounding_errors.square().mean(1)
        self.cost += self._segment_costs[tile.segment] * weighted_error
        self._pack_signs(tile, buffers.signs[slot])

    def _pack_signs(self, tile: Tile, signs: Tensor) -> None:
        """Pack one byte for each sign into the file's layout, where a byte has eight columns."""
        segment = self._segments[tile.segment]
        count = ceil_div(segment.signs, TILE)
        bits = signs[: tile.width, : count * TILE].reshape(-1, 8, count, TILE)
        shifts = torch.arange(8, dtype=torch.uint8, device=bits.device)[:, None, None]
        packed = (bits << shifts).sum(1, dtype=torch.uint8).transpose(0, 1)
        first = segment.first_sign // TILE
        first_byte = tile.columns.start // 8
        self.signs[first : first + count, first_byte : first_byte + tile.width // 8] = packed


def empty_tiles(tiles: Sequence[Tile]) -> Tiles:
    """Return the encoder's buffers, with a slot for each tile."""
    zeros = tiles[0].matrix.cost.new_zeros
    return Tiles(
        shapes=[(tile.width, tile.height, tile.rate) for tile in tiles],
        targets=zeros(len(tiles), PANEL, SEGMENT),
        feedback=zeros(len(tiles), PANEL, PANEL),
        errors=zeros(len(tiles), PANEL, SEGMENT),
        signs=zeros(len(tiles), PANEL, MOST_SIGNS, dtype=torch.uint8),
    )


def simulated_error(
    weight: Tensor,
    inputs: InputSide,
    outputs: OutputSide,
    rates: Sequence[int],
    generator: torch.Generator,
    *,
    rotates_rows: bool = True,
) -> Tensor:
    """Draw an error like the one that encoding would add to `weight`, at a fraction of its cost.

    A good code of squared error D shrinks its target by D, and adds noise of variance D (1 - D).
    """
    rows, columns = weight.shape
    column_strips, row_strips, gains = _feedback(inputs, outputs, rates)
    code_errors = gains.new_tensor([error_by_rate()[rate] for rate in rates])
    gain = gains.repeat_interleave(SEGMENT)[: padded(rows)]
    code_error = code_errors.repeat_interleave(SEGMENT)[: padded(rows)]
    rotated = _rotated(weight / outputs.s1[:, None] / inputs.s2, rotates_rows=rotates_rows)
    rounding_errors = rotated * -code_error
    noise = torch.randn(rounding_errors.shape, generator=generator).to(rotated.device)
    rounding_errors.addcmul_(noise, gain * (code_error * (1 - code_error)).sqrt())
    errors = weight_errors(column_strips, rounding_errors)
    if row_strips:
        errors = weight_errors(row_strips, errors.T).T
    if rotates_rows:
        errors = rotate(errors, ROTATION)
    return rotate(errors.T[:rows], ROTATION)[:, :columns] * outputs.s1[:, None] * inputs.s2


def _rotated(scaled: Tensor, *, rotates_rows: bool) -> Tensor:
    """Rotate [rows, columns], and return it as [padded columns, padded rows]."""
    padding = padded(len(scaled)) - len(scaled)
    transposed = torch.nn.functional.pad(rotate(scaled, ROTATION).T, (0, padding))
    if rotates_rows:
        transposed = rotate(transposed, ROTATION)
    return transposed.contiguous()


def _feedback(inputs: InputSide, outputs: OutputSide, rates: Sequence[int]) -> _Feedback:
    column_strips = strips_of(inputs.feedback, len(inputs.pivots))
    row_strips = []
    added = added_variances(column_strips).mean()
    if len(outputs.feedback):
        row_strips = strips_of(outputs.feedback, padded(len(outputs.s1)))
        added = added + (1 + added) * added_variances(row_strips)
    # The feedback makes the targets larger than the weights, and the code must grow with them.
    code_errors = added.new_tensor([error_by_rate()[rate] for rate in rates])
    return _Feedback(column_strips, row_strips, (1 + code_errors * added).sqrt())
