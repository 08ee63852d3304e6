"""Encode a model's embedding and head."""

import json
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from shamanq_formats.manifest import Table
from shamanq_formats.signs import padded

from ..method.allocation import Demand, allocate, levels_of
from ..method.codes import RATES
from ..method.ldlq import Encoder
from ..method.ranks import Shape
from ..method.tables import PreparedTable, encode_table, prepare_table, sign_bits
from ..progress import Progress
from ..runs.tables import Packed
from ..seeds import generator_for
from .table_statistics import curvature_of

# Of the tokens. A chat is lost without its markers, though calibration text may hold none.
_SPECIAL_SHARE, _MOST_FOR_ONE_SPECIAL = 0.05, 1e-3


def prepare_tables(
    weights: Mapping[str, Tensor],
    head: str,
    statistics: Mapping[str, Tensor],
    assets: Mapping[str, str],
    device: torch.device,
) -> dict[str, PreparedTable]:
    predicted = statistics["frequencies"]
    frequencies = (predicted + statistics.get("occurrences", predicted)) / 2
    added = json.loads(assets["tokenizer.json"]).get("added_tokens", ())
    special = [token["id"] for token in added if token["id"] < len(frequencies)]
    frequencies[special] += min(_MOST_FOR_ONE_SPECIAL, _SPECIAL_SHARE / max(len(special), 1))
    return {
        name: prepare_table(
            weight,
            curvature_of(name, weight.shape[1], statistics, is_head=name == head).to(device),
            torch.nn.functional.pad(frequencies, (0, len(weight) - len(frequencies))),
            generator_for(0, "rotation", name),
        )
        for name, weight in weights.items()
    }


def demand_of(table: PreparedTable) -> Demand:
    rows, columns = table.weight.shape
    shape = Shape(rows, padded(columns))
    return Demand(shape, levels_of(shape, table.costs.tolist()), "filtered", RATES[0])


def rates_at(tables: Mapping[str, PreparedTable], bits: float) -> dict[str, list[int]]:
    """Give each table `bits` for each value, with its scales counted."""
    return {
        name: allocate({name: demand_of(table)}, allowed)[name].rates
        for name, table in tables.items()
        for allowed in [sign_bits(Table(*table.weight.shape), bits)]
    }


def encode_tables(
    tables: Mapping[str, PreparedTable],
    rates: Mapping[str, Sequence[int]],
    encode: Encoder,
    progress: Progress,
) -> Packed:
    names = progress.track(list(tables), "Encoding the embedding and head")
    return {name: encode_table(tables[name], rates[name], encode) for name in names}
