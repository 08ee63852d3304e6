"""Encode matrices as filtered signs, feeding each error into the columns and rows still to come.

A matrix is cut into tiles of one segment and one panel of columns. A tile needs those to its left,
and under a dense G also those above it, so the tiles of one anti-diagonal can run together.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from shamanq_formats.filters import SEGMENT, segment_sizes, segments_of, sign_rows
from shamanq_formats.signs import TILE, packed_shape, padded
from shamanq_runtime.kernels.reference import rotate
from shamanq_runtime.kernels.trellis import MOST_SIGNS, Tiles

from .codes import ROTATION, error_by_rate
from .incoherence import (
    PANEL,
    InputSide,
    OutputSide,
    errors_after_feedback,
    inflations,
    strips_of,
    to_half,
)

Encoder = Callable[[Tiles], None]

_TILES_AT_ONCE = 512


class Encoding:
    """One matrix on its way through the encoder. Its arrays are [columns, rows], rotated."""

    def __init__(
        self,
        weight: Tensor,
        inputs: InputSide,
        outputs: OutputSide,
        rates: Sequence[int],
        *,
        rotates_rows: bool = True,
    ) -> None:
        self.segments = segments_of(segment_sizes(len(weight)), rates)
        self._pivots, self._costs = inputs.pivots / inputs.pivots.sum(), outputs.costs
        self._column_strips, self._row_strips, self._gains = _feedback(inputs, outputs, rates)
        gains = self._gains.repeat_interleave(SEGMENT)[: len(weight)]
        self.s1 = to_half(outputs.s1 * gains)
        scaled = weight * (gains / self.s1)[:, None] / inputs.s2
        self._weights = _rotated(scaled, rotates_rows=rotates_rows)
        # The weights less their encoded values; and the same for the targets that the rows moved.
        self._errors = self._moved_errors = torch.empty_like(self._weights)
        if self._row_strips:
            self._moved_errors = torch.empty_like(self._weights)
        shape = packed_shape(sign_rows(self.segments), len(self._weights))
        self.signs = weight.new_zeros(shape, dtype=torch.uint8)
        self.cost = weight.new_zeros(())  # the KL that the errors are expected to cause

    @property
    def steps(self) -> int:
        return len(self._column_strips) + max(len(self._row_strips) - 1, 0)

    def tiles_at(self, step: int) -> list[tuple[int, int]]:
        """Return the segment and panel of each tile that is due."""
        lag, panels = bool(self._row_strips), range(len(self._column_strips))
        places = ((segment, step - lag * segment) for segment in range(len(self.segments)))
        return [(segment, panel) for segment, panel in places if panel in panels]

    def shape_of(self, segment: int, panel: int) -> tuple[int, int, int]:
        own = self.segments[segment]
        return len(self._column_strips[panel]), own.rows, own.rate

    def load(self, segment: int, panel: int, tiles: Tiles, index: int) -> Tensor:
        """Fill one of `tiles`. Return its weights as the earlier rows' errors have moved them."""
        columns, rows = self._place(segment, panel)
        width, height, _ = self.shape_of(segment, panel)
        moved, strip = self._weights[columns, rows], self._column_strips[panel].float()
        if self._row_strips:
            earlier = self._row_strips[segment][:, : rows.start].float()
            moved = moved.addmm(self._errors[columns, : rows.start], earlier.T)
        targets = moved.addmm(strip[:, : columns.start], self._moved_errors[: columns.start, rows])
        tiles.targets[index, :width, :height] = targets / self._gains[segment]
        tiles.errors[index, :width, :height] = moved / self._gains[segment]
        tiles.feedback[index, :width, :width] = strip[:, columns.start :]
        return moved

    def store(self, segment: int, panel: int, tiles: Tiles, index: int, moved: Tensor) -> None:
        columns, rows = self._place(segment, panel)
        (width, height, _), own = self.shape_of(segment, panel), self.segments[segment]
        errors = tiles.errors[index, :width, :height] * self._gains[segment]
        self._moved_errors[columns, rows] = errors
        if self._row_strips:
            self._errors[columns, rows] = errors + (self._weights[columns, rows] - moved)
        from_before = tiles.targets[index, :width, :height] * self._gains[segment] - moved
        missed = from_before.addmm(tiles.feedback[index, :width, :width], errors)
        self.cost += self._costs[segment] * (self._pivots[columns] @ missed.square().mean(1))
        count = -(-own.signs // TILE)
        bits = tiles.signs[index, :width, : count * TILE].reshape(-1, 8, count, TILE)
        shifts = torch.arange(8, dtype=torch.uint8, device=bits.device)[:, None, None]
        packed = (bits << shifts).sum(1, dtype=torch.uint8).transpose(0, 1)
        self.signs[own.first_sign // TILE :][:count, columns.start // 8 :][:, : width // 8] = packed

    def _place(self, segment: int, panel: int) -> tuple[slice, slice]:
        first_row, first_column = self.segments[segment].first_row, panel * PANEL
        return slice(first_column, first_column + PANEL), slice(first_row, first_row + SEGMENT)


def simulated_error(
    weight: Tensor,
    inputs: InputSide,
    outputs: OutputSide,
    rates: Sequence[int],
    generator: torch.Generator,
    *,
    rotates_rows: bool = True,
) -> Tensor:
    """Draw what the encoder would add to `weight` [rows, columns], at a fraction of its cost.

    A good code of squared error D shrinks its target by D, and adds noise of variance D (1 - D).
    """
    column_strips, row_strips, gains = _feedback(inputs, outputs, rates)
    rows, columns = weight.shape
    of_codes = torch.stack([gains, gains.new_tensor([error_by_rate()[rate] for rate in rates])])
    gain, error = of_codes.repeat_interleave(SEGMENT, 1)[:, : padded(rows)]
    missed = _rotated(weight / outputs.s1[:, None] / inputs.s2, rotates_rows=rotates_rows) * -error
    noise = torch.randn(missed.shape, generator=generator).to(missed.device)
    missed.addcmul_(noise, gain * (error * (1 - error)).sqrt())
    errors = errors_after_feedback(column_strips, missed)
    if row_strips:
        errors = errors_after_feedback(row_strips, errors.T).T
    errors = rotate(errors, ROTATION) if rotates_rows else errors
    return rotate(errors.T[:rows], ROTATION)[:, :columns] * outputs.s1[:, None] * inputs.s2


def _rotated(scaled: Tensor, *, rotates_rows: bool) -> Tensor:
    """[rows, columns] → [padded columns, padded rows]"""
    padding = 0, padded(len(scaled)) - len(scaled)
    turned = torch.nn.functional.pad(rotate(scaled, ROTATION).T, padding)
    return (rotate(turned, ROTATION) if rotates_rows else turned).contiguous()


def _feedback(
    inputs: InputSide, outputs: OutputSide, rates: Sequence[int]
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Return the strips of the columns and of the rows, and the gain of each segment's code."""
    column_strips, row_strips = strips_of(inputs.feedback, len(inputs.pivots)), []
    of_columns = added = inflations(column_strips).mean()
    if len(outputs.feedback):
        row_strips = strips_of(outputs.feedback, padded(len(outputs.s1)))
        added = of_columns + (1 + of_columns) * inflations(row_strips)
    # The feedback makes the targets larger than the weights, and the code must grow with them.
    errors = added.new_tensor([error_by_rate()[rate] for rate in rates])
    return column_strips, row_strips, (1 + errors * added).sqrt()


def encode_together(matrices: Sequence[Encoding], encode: Encoder) -> None:
    """Run independent matrices in step, so that the encoder has many tiles at a time."""
    for step in range(max(matrix.steps for matrix in matrices)):
        due = [(matrix, place) for matrix in matrices for place in matrix.tiles_at(step)]
        # The short ones go last, so that the encoder's threads end together.
        due.sort(key=lambda tile: -tile[0].shape_of(*tile[1])[0] * tile[0].shape_of(*tile[1])[1])
        for start in range(0, len(due), _TILES_AT_ONCE):
            _encode_tiles(due[start : start + _TILES_AT_ONCE], encode)


def _encode_tiles(due: Sequence[tuple[Encoding, tuple[int, int]]], encode: Encoder) -> None:
    zeros, size = due[0][0].cost.new_zeros, (len(due), PANEL)
    tiles = Tiles(
        shapes=[matrix.shape_of(*place) for matrix, place in due],
        targets=zeros(*size, SEGMENT),
        feedback=zeros(*size, PANEL),
        errors=zeros(*size, SEGMENT),
        signs=zeros(*size, MOST_SIGNS, dtype=torch.uint8),
    )
    moved = [matrix.load(*place, tiles, index) for index, (matrix, place) in enumerate(due)]
    encode(tiles)
    for index, (matrix, place) in enumerate(due):
        matrix.store(*place, tiles, index, moved[index])
