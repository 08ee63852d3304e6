"""An embedding or a head as filtered signs. The rows that matter most get the highest rates."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from shamanq_formats.dtypes import Array
from shamanq_formats.filters import PHASES, SEGMENT
from shamanq_formats.manifest import SCALE_BITS, Table
from shamanq_formats.signs import padded

from .codes import filter_of, taps_by_rate
from .incoherence import InputSide, OutputSide, by_segment, input_side
from .ldlq import Encoder, Encoding, encode_together, simulated_error

_ROWS_AT_ONCE = 64 * SEGMENT
_FREQUENCY_POWER = 0.85  # other text makes other tokens likely
_UNSEEN_SHARE = 0.02  # of the tokens, spread over the whole vocabulary


@dataclass(frozen=True, slots=True)
class PreparedTable:
    weight: Tensor  # [rows, columns], where it lay
    mean: Tensor
    inputs: InputSide
    s1: Tensor  # [rows]
    order: Tensor  # the rows, costliest first
    costs: Tensor  # of the segments in that order, as in OutputSide


def prepare_table(
    weight: Tensor, moment: Tensor, frequencies: Tensor, generator: torch.Generator
) -> PreparedTable:
    """An error e in a row costs ½ · frequency · eᵀ `moment` e. The work runs where `moment` is."""
    parts, device = weight.split(_ROWS_AT_ONCE), moment.device
    mean = torch.stack([part.to(device, torch.float32).sum(0) for part in parts]).sum(0) / len(
        weight
    )
    squares = torch.stack([(part.to(device) - mean).square().sum(0) for part in parts]).sum(0)
    inputs = input_side(moment.clone(), math.inf, squares, generator)
    power = torch.cat([((part.to(device) - mean) / inputs.s2).square().sum(1) for part in parts])
    power = power / padded(len(mean)) + 1e-20
    signs = torch.randint(2, power.shape, generator=generator).to(power) * 2 - 1
    shares = (frequencies.to(device) + _UNSEEN_SHARE / len(weight)) ** _FREQUENCY_POWER
    costs, order = (shares / shares.sum() * power).sort(descending=True, stable=True)
    costs = by_segment(costs) * inputs.pivots.sum() / 2
    return PreparedTable(weight, mean, inputs, power.sqrt() * signs, order, costs)


def encode_table(
    prepared: PreparedTable, rates: Sequence[int], encode: Encoder
) -> tuple[Table, dict[str, Array]]:
    weight, mean, row_rates = prepared.weight, prepared.mean, _row_rates(prepared, rates)
    signs, s1 = [], []
    for rows, outputs, of_segments in _parts(prepared, row_rates):
        values = weight[rows.to(weight.device)].to(mean.device) - mean
        encoding = Encoding(values, prepared.inputs, outputs, of_segments, rotates_rows=False)
        encode_together([encoding], encode)
        signs.append(encoding.signs.cpu())
        s1.append(encoding.s1.cpu())
    tensors = {
        "signs": torch.cat(signs),
        "s1": torch.cat(s1),
        "s2": prepared.inputs.s2,
        "mean": mean,
    }
    parts: dict[str, Array] = {name: tensor.cpu().numpy() for name, tensor in tensors.items()}
    parts |= {"row_rates": row_rates, "taps": taps_by_rate()}
    return table_of(parts), parts


def simulated_table(
    prepared: PreparedTable, rates: Sequence[int], generator: torch.Generator
) -> Tensor:
    """Return the table's weights with an error like the one that `encode_table` would leave."""
    weight, mean = prepared.weight.clone(), prepared.mean
    for rows, outputs, of_segments in _parts(prepared, _row_rates(prepared, rates)):
        given = weight[rows.to(weight.device)].to(mean.device) - mean, prepared.inputs, outputs
        error = simulated_error(*given, of_segments, generator, rotates_rows=False)
        weight.index_add_(0, rows.to(weight.device), error.to(weight))
    return weight


def _row_rates(prepared: PreparedTable, rates: Sequence[int]) -> Array:
    falling, row_rates = np.minimum.accumulate(rates), np.empty(len(prepared.weight), np.uint8)
    row_rates[prepared.order.cpu().numpy()] = falling.repeat(SEGMENT)[: len(row_rates)]
    return row_rates


def _parts(
    prepared: PreparedTable, row_rates: Array
) -> Iterator[tuple[Tensor, OutputSide, list[int]]]:
    """Yield some rows at a time in their stored order, with their side and their rates."""
    for rows in torch.from_numpy(np.argsort(~row_rates, kind="stable")).split(_ROWS_AT_ONCE):
        rates = row_rates[rows[::SEGMENT].numpy()].tolist()
        nothing = prepared.s1.new_zeros(len(rates))
        yield rows, OutputSide(prepared.s1[rows.to(nothing.device)], nothing[:0], nothing), rates


def table_of(parts: dict[str, Array]) -> Table:
    """Return the record of a filtered table from its tensors."""
    row_rates = parts["row_rates"]
    stored = filter_of(np.sort(row_rates)[::-SEGMENT].tolist(), parts["taps"])
    bits = math.ceil(row_rates.mean() / PHASES)
    return Table(len(row_rates), len(parts["mean"]), bits, filter=stored)


def overhead_bits(table: Table) -> int:
    """Each row has a scale and a rate, and each column a scale and a mean."""
    return table.rows * (SCALE_BITS + 8) + table.columns * (SCALE_BITS + 32)


def sign_bits(table: Table, bits: float) -> float:
    """Return what `bits` for each value leave for the signs. A tiny table may go a little over."""
    values = table.rows * table.columns
    return max(bits * values - overhead_bits(table), (bits - 0.25) * values)
