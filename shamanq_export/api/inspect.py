"""`inspect`: what a file holds, and where its bytes go."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

from shamanq_formats.manifest import bits_per_weight
from shamanq_formats.reader import PackedFile


@dataclass(frozen=True, slots=True, kw_only=True)
class FileSummary:
    bpw: float  # the paper's figure: of the layers alone
    file_bpw: float  # the whole file over all of the model's parameters
    file_bytes: int
    format_version: int
    model: str
    revision: str | None
    model_type: str
    parameters: int
    table_bits: int  # of the embedding and head, rounded up
    table_bpw: float  # the same, exactly and with their scales
    bytes_by_part: dict[str, int]
    ranks: dict[str, int]  # 0 for filtered signs
    layers: dict[str, dict[str, Any]]
    recipe: dict[str, Any]


def summarize(file: PackedFile) -> FileSummary:
    manifest = file.manifest
    of_layers = _bytes_by_part(file, manifest.layers)
    of_tables = _bytes_by_part(file, manifest.tables)
    parts = {
        "signs": of_layers["u"] + of_layers["vt"] + of_layers["signs"],
        "scales": of_layers["s1"] + of_layers["s2"],
        "tables": of_tables.total() - of_tables["taps"],
    }
    table_values = sum(table.rows * table.columns for table in manifest.tables.values())
    stored = sum(array.nbytes for array in file.tensors.values())
    parts["other parameters"] = stored - sum(parts.values())
    parts["tokenizer and header"] = file.size - stored
    return FileSummary(
        bpw=bits_per_weight(manifest.layers.values()),
        file_bpw=8 * file.size / manifest.source.parameters,
        file_bytes=file.size,
        format_version=file.format_version,
        model=manifest.source.model,
        revision=manifest.source.revision,
        model_type=manifest.config["model_type"],
        parameters=manifest.source.parameters,
        table_bits=max(table.bits for table in manifest.tables.values()),
        table_bpw=8 * parts["tables"] / table_values,
        bytes_by_part=parts,
        ranks={name: layer.rank for name, layer in manifest.layers.items()},
        layers={
            name: asdict(layer) | {"bpw": bits_per_weight([layer])}
            for name, layer in manifest.layers.items()
        },
        recipe=manifest.recipe,
    )


def _bytes_by_part(file: PackedFile, modules: Iterable[str]) -> Counter[str]:
    sizes = Counter[str]()
    for name in modules:
        sizes.update({part: array.nbytes for part, array in file.parts(name).items()})
    return sizes
