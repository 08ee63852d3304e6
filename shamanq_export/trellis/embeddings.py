"""The embedding and the head as filtered signs. The rows that matter most get the highest rates.

Rows are not rotated into each other, so that an engine can look up one of them alone.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from shamanq_formats.dtypes import Array
from shamanq_formats.filters import SEGMENT
from shamanq_formats.manifest import Table
from shamanq_formats.signs import padded

from ..allocate.greedy import Candidate, allocate, levels_of
from ..model.shape import Shape
from ..progress import Progress
from ..seeds import generator_for
from .codes import RATES, taps_by_rate
from .embedding_files import EncodedEmbedding, filtered_table
from .embedding_size import sign_budget
from .encoder import Encode
from .incoherence import InputSide, OutputSide, input_side, random_signs, sum_by_segment
from .ldlq import Encoding, simulated_error
from .method import run_ldlq

_ROWS_AT_ONCE = 64 * SEGMENT
_FREQUENCY_EXPONENT = 0.85  # below 1, since other text makes other tokens likely
_UNSEEN_SHARE = 0.02  # of the tokens, spread over the whole vocabulary
# A chat needs its special tokens, though the calibration text may hold none. They get this share of
# the frequency between them, but no more than the second figure each.
_SPECIAL_SHARE = 0.05
_MOST_FOR_ONE_SPECIAL = 1e-3


@dataclass(frozen=True, slots=True, kw_only=True)
class PreparedEmbedding:
    weight: Tensor  # [rows, columns]; it stays on the device where it was
    mean: Tensor  # of the rows; it is stored apart, and the rest is encoded
    inputs: InputSide
    s1: Tensor  # [rows]
    order: Tensor  # the rows, costliest first
    costs: Tensor  # of the segments in that order, as in OutputSide


def prepare_embeddings(
    *,
    weights: Mapping[str, Tensor],
    head: str,
    statistics: Mapping[str, Tensor],
    assets: Mapping[str, str],
    device: torch.device,
) -> dict[str, PreparedEmbedding]:
    """Find each matrix's scales, LDL factor and costs, from the run's `EmbeddingStatistics`."""
    frequencies = (statistics["frequencies"] + statistics["occurrences"]) / 2
    added_tokens = json.loads(assets["tokenizer.json"]).get("added_tokens", ())
    special = [token["id"] for token in added_tokens if token["id"] < len(frequencies)]
    frequencies[special] += min(_MOST_FOR_ONE_SPECIAL, _SPECIAL_SHARE / max(len(special), 1))
    return {
        name: _prepare(
            weight=weight,
            hessian=_row_hessian(name, statistics, is_head=name == head).to(device),
            frequencies=torch.nn.functional.pad(frequencies, (0, len(weight) - len(frequencies))),
            generator=generator_for(0, "rotation", name),
        )
        for name, weight in weights.items()
    }


def as_candidates(prepared: Mapping[str, PreparedEmbedding]) -> dict[str, Candidate]:
    """Describe the matrices to the allocator."""
    candidates = {}
    for name, embedding in prepared.items():
        rows, columns = embedding.weight.shape
        shape = Shape(rows, padded(columns))
        levels = levels_of(shape, embedding.costs.tolist())
        candidates[name] = Candidate(shape, levels, "filtered", lowest_rate=RATES[0])
    return candidates


def rates_at(prepared: Mapping[str, PreparedEmbedding], bits: float) -> dict[str, list[int]]:
    """Return the rates at which each matrix takes `bits` for each value, with its scales."""
    rates = {}
    for name, candidate in as_candidates(prepared).items():
        budget = sign_budget(Table(*prepared[name].weight.shape), bits)
        rates[name] = allocate({name: candidate}, budget)[name].rates
    return rates


def encode_embeddings(
    prepared: Mapping[str, PreparedEmbedding],
    rates: Mapping[str, Sequence[int]],
    encode: Encode,
    progress: Progress,
) -> dict[str, EncodedEmbedding]:
    names = progress.track(list(prepared), "Encoding the embedding and head")
    return {name: _encode(prepared[name], rates[name], encode) for name in names}


def simulated_embedding(
    prepared: PreparedEmbedding, rates: Sequence[int], generator: torch.Generator
) -> Tensor:
    """Return the weights with an error like the one that encoding would leave."""
    weight = prepared.weight.clone()
    for rows, outputs, segment_rates in _row_batches(prepared, _rate_of_each_row(prepared, rates)):
        error = simulated_error(
            weight=_centered_rows(prepared, rows),
            inputs=prepared.inputs,
            outputs=outputs,
            rates=segment_rates,
            generator=generator,
            rotates_rows=False,
        )
        weight.index_add_(0, rows.to(weight.device), error.to(weight))
    return weight


def _row_hessian(name: str, statistics: Mapping[str, Tensor], *, is_head: bool) -> Tensor:
    """Return the Hessian over a row's columns. A tied matrix pays for an error in both roles."""
    as_embedding = statistics.get(f"{name}.gradient")
    if not is_head:
        assert as_embedding is not None
        return as_embedding
    as_head = statistics["moment"] * statistics["doubt"]
    return as_head if as_embedding is None else as_head + as_embedding


def _prepare(
    *, weight: Tensor, hessian: Tensor, frequencies: Tensor, generator: torch.Generator
) -> PreparedEmbedding:
    """An error e in a row costs ½ · frequency · eᵀ H e. The work runs on the Hessian's device."""
    device = hessian.device
    batches = weight.split(_ROWS_AT_ONCE)
    row_sums = [batch.to(device, torch.float32).sum(0) for batch in batches]
    mean = torch.stack(row_sums).sum(0) / len(weight)
    column_squares = [(batch.to(device) - mean).square().sum(0) for batch in batches]
    inputs = input_side(hessian.clone(), math.inf, torch.stack(column_squares).sum(0), generator)

    row_squares = [((batch.to(device) - mean) / inputs.s2).square().sum(1) for batch in batches]
    row_power = torch.cat(row_squares) / padded(len(mean)) + 1e-20
    importance = (frequencies.to(device) + _UNSEEN_SHARE / len(weight)) ** _FREQUENCY_EXPONENT
    row_costs, order = (importance / importance.sum() * row_power).sort(
        descending=True, stable=True
    )
    return PreparedEmbedding(
        weight=weight,
        mean=mean,
        inputs=inputs,
        s1=row_power.sqrt() * random_signs(row_power, generator),
        order=order,
        costs=sum_by_segment(row_costs) * inputs.pivots.sum() / 2,
    )


def _encode(prepared: PreparedEmbedding, rates: Sequence[int], encode: Encode) -> EncodedEmbedding:
    row_rates = _rate_of_each_row(prepared, rates)
    signs = []
    s1 = []
    for rows, outputs, segment_rates in _row_batches(prepared, row_rates):
        values = _centered_rows(prepared, rows)
        encoding = Encoding(values, prepared.inputs, outputs, segment_rates, rotates_rows=False)
        run_ldlq([encoding], encode)
        signs.append(encoding.signs.cpu())
        s1.append(encoding.s1.cpu())
    parts: dict[str, Array] = {
        "signs": torch.cat(signs).numpy(),
        "s1": torch.cat(s1).numpy(),
        "s2": prepared.inputs.s2.cpu().numpy(),
        "mean": prepared.mean.cpu().numpy(),
        "row_rates": row_rates,
        "taps": taps_by_rate(),
    }
    return EncodedEmbedding(filtered_table(parts), parts)


def _centered_rows(prepared: PreparedEmbedding, rows: Tensor) -> Tensor:
    return prepared.weight[rows.to(prepared.weight.device)].to(prepared.mean.device) - prepared.mean


def _rate_of_each_row(prepared: PreparedEmbedding, rates: Sequence[int]) -> Array:
    """Spread the segments' rates over their rows. No segment gets more than a costlier one."""
    falling = np.minimum.accumulate(rates)
    row_rates = np.empty(len(prepared.weight), np.uint8)
    row_rates[prepared.order.cpu().numpy()] = falling.repeat(SEGMENT)[: len(row_rates)]
    return row_rates


def _row_batches(
    prepared: PreparedEmbedding, row_rates: Array
) -> Iterator[tuple[Tensor, OutputSide, list[int]]]:
    """Yield some rows at a time, with their side and their segments' rates.

    They come in the order in which a file stores them: by falling rate, and then by token.
    """
    stored_order = torch.from_numpy(np.argsort(~row_rates, kind="stable"))
    for rows in stored_order.split(_ROWS_AT_ONCE):
        rates = row_rates[rows[::SEGMENT].numpy()].tolist()
        outputs = OutputSide(
            s1=prepared.s1[rows.to(prepared.s1.device)],
            feedback=prepared.s1.new_zeros(0),
            costs=prepared.s1.new_zeros(len(rates)),
        )
        yield rows, outputs, rates
