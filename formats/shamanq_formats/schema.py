"""Turn untrusted JSON into a Manifest, within stated limits."""

import re
from collections.abc import Collection
from dataclasses import fields
from typing import Any, TypeVar, get_args

from .errors import ManifestError
from .filters import MOST_RATE, MOST_TAPS, ROTATIONS, SEGMENT
from .manifest import (
    MOST_ROW_BITS,
    MOST_STAGES,
    TABLE_BITS,
    TAPS_PREFIX,
    Filter,
    Layer,
    Manifest,
    Source,
    Table,
    Training,
)
from .sizes import ceil_div

MAX_HEADER_BYTES = 16 << 20
MAX_ASSET_BYTES = 128 << 20
MAX_ASSETS = 64
MAX_WIDTH = 1 << 20
MAX_VOCABULARY = 1 << 22
MAX_CONTEXT = 1 << 24
MAX_BLOCKS = 1 << 10
MAX_EXPERTS = 1 << 12

_REQUIRED = ("source", "config", "layers", "tables", "tied", "generation_config", "recipe")
_OPTIONAL: dict[str, Any] = {"stages": 1, "experts": 0, "tiers": [], "filter": None}
_ASSET_NAME = re.compile(r"(additional_chat_templates/)?\w[\w.-]{0,99}\.(json|jinja|txt)", re.ASCII)
_LISTS = ("tiers", "rates")
_Record = TypeVar("_Record", Layer, Table, Source, Filter)


def require(condition: bool, problem: str) -> None:
    if not condition:
        raise ManifestError(problem)


def is_count(value: object, lowest: int, highest: int) -> bool:
    return type(value) is int and lowest <= value <= highest


def mapping(value: object, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ManifestError(f"{what} is not a JSON object")
    return value


def check_asset_names(names: Collection[str]) -> None:
    require(len(names) <= MAX_ASSETS, f"it holds more than {MAX_ASSETS} assets")
    for name in names:
        require(bool(_ASSET_NAME.fullmatch(name)), f"an asset cannot be called {name!r:.80}")


def parse_manifest(raw: dict[str, Any]) -> Manifest:
    parts = {name: mapping(raw.get(name), name) for name in _REQUIRED}
    fingerprint = raw.get("teacher_sha256")
    require(isinstance(fingerprint, str | None), "teacher_sha256 is not text")
    manifest = Manifest(
        source=_record(Source, parts["source"], "source"),
        config=parts["config"],
        layers={name: _record(Layer, value, name) for name, value in parts["layers"].items()},
        tables={name: _record(Table, value, name) for name, value in parts["tables"].items()},
        tied=parts["tied"],
        generation_config=parts["generation_config"],
        recipe=parts["recipe"],
        teacher_sha256=fingerprint,
        training=None if raw.get("training") is None else _training(raw["training"]),
    )
    _check_limits(manifest)
    return manifest


def _record(kind: type[_Record], raw: object, name: str) -> _Record:
    """Build a dataclass from a JSON object, and check the type of every field."""
    values = _OPTIONAL | mapping(raw, name)
    values |= {key: tuple(values[key]) for key in _LISTS if isinstance(values.get(key), list)}
    if kind in (Layer, Table) and values["filter"] is not None:
        values["filter"] = _record(Filter, values["filter"], f"the filter of {name}")
    for part in fields(kind):
        allowed = (tuple,) if part.name in _LISTS else get_args(part.type) or (part.type,)
        require(
            part.name in values and type(values[part.name]) in allowed,
            f"{name} has no valid {part.name}",
        )
    return kind(**{part.name: values[part.name] for part in fields(kind)})


def _training(raw: object) -> Training:
    def is_figure(value: Any) -> bool:
        return type(value) in (int, float) and abs(value) < 1 << 60

    def is_curve(points: object) -> bool:
        return isinstance(points, list) and all(
            isinstance(point, list) and len(point) == 2 and all(map(is_figure, point))
            for point in points
        )

    values: Any = {part.name: mapping(raw, "training").get(part.name) for part in fields(Training)}
    training = Training(**values)
    require(
        (training.held_out_kl is None or is_figure(training.held_out_kl))
        and is_count(training.trained_tokens, 0, 1 << 60)
        and all(map(is_curve, (training.loss_curve, training.held_out_curve))),
        "the record of its training is malformed",
    )
    return training


def _check_limits(manifest: Manifest) -> None:
    require(is_count(manifest.source.parameters, 1, 1 << 50), "the parameter count is out of range")
    require(bool(manifest.layers and manifest.tables), "it lists no layers or no tables")
    names = [*manifest.layers, *manifest.tables, *manifest.tied]
    require(len(names) == len(set(names)), "a module is listed twice")
    for name, layer in manifest.layers.items():
        _check_layer(name, layer)
    for name, table in manifest.tables.items():
        _check_table(name, table)
    lengths: dict[str, int] = {}
    for name, module in manifest.modules.items():
        if module.filter:
            experts = module.experts if isinstance(module, Layer) else 0
            _check_filter(name, module.filter, module.rows, experts)
            length = lengths.setdefault(module.filter.taps, module.filter.length)
            require(module.filter.length == length, f"{name} gives its taps another length")
    for name, target in manifest.tied.items():
        require(isinstance(target, str) and target in manifest.tables, f"{name} shares no table")
    require(isinstance(manifest.config.get("model_type"), str), "the config has no model_type")
    for keys, limit in [
        (("max_position_embeddings", "n_positions"), MAX_CONTEXT),
        (("num_hidden_layers", "n_layer"), min(MAX_BLOCKS, len(manifest.layers))),
        (("hidden_size", "n_embd", "intermediate_size", "n_inner", "head_dim"), MAX_WIDTH),
        (("vocab_size",), MAX_VOCABULARY),
    ]:
        for key in keys:
            value = manifest.config.get(key)
            require(
                value is None or is_count(value, 1, limit),
                f"the config's {key} is outside 1 to {limit:,}",
            )


def _check_layer(name: str, layer: Layer) -> None:
    sizes = [layer.rows, layer.columns]
    if not layer.filter:
        sizes.append(layer.rank)
    require(
        all(is_count(size, 1, MAX_WIDTH) for size in sizes),
        f"a size of {name} is outside 1 to {MAX_WIDTH:,}",
    )
    if layer.filter:
        require(layer.rank == layer.stages == 0, f"{name} has both a filter and factors")
    require(
        bool(layer.filter or (1 <= layer.stages <= MOST_STAGES and layer.rank % layer.stages == 0))
        and is_count(layer.experts, 0, MAX_EXPERTS),
        f"the stages or experts of {name} are out of range",
    )


def _check_table(name: str, table: Table) -> None:
    require(
        is_count(table.rows, 1, MAX_VOCABULARY)
        and is_count(table.columns, 1, MAX_WIDTH)
        and is_count(table.frequent_rows, 0, table.rows if table.bits < 16 else 0),
        f"a size of {name} is out of range",
    )
    widths = range(1, MOST_ROW_BITS + 1) if table.tiers or table.filter else TABLE_BITS
    require(table.bits in widths, f"{name} has {table.bits} bits")
    require(
        not (table.filter and (table.tiers or table.frequent_rows)),
        f"{name} has both a filter and grids",
    )
    require(
        not table.tiers
        or (
            len(table.tiers) <= MOST_ROW_BITS
            and all(is_count(rows, 0, table.rows) for rows in table.tiers)
            and (sum(table.tiers), table.frequent_rows) == (table.rows, 0)
        ),
        f"the tiers of {name} are out of range",
    )


def _check_filter(name: str, stored: Filter, rows: int, experts: int) -> None:
    segments = ceil_div(rows, SEGMENT)
    require(
        len(stored.rates) in (segments, segments * max(experts, 1)),
        f"{name} has {len(stored.rates):,} rates for its {segments:,} segments",
    )
    require(
        all(is_count(rate, 1, MOST_RATE) for rate in stored.rates),
        f"a rate of {name} is outside 1 to {MOST_RATE}",
    )
    require(
        is_count(stored.length, 1, MOST_TAPS),
        f"the length of the filter of {name} is outside 1 to {MOST_TAPS}",
    )
    require(stored.rotation in ROTATIONS, f"the rotation of {name} is none of {ROTATIONS}")
    require(stored.taps.startswith(TAPS_PREFIX), f"the filter of {name} names no taps")
