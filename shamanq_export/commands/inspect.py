"""`inspect`: what a file holds, and where its bytes go."""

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
    table_bits: int
    table_bpw: float  # with all that they store
    bytes_by_part: dict[str, int]
    ranks: dict[str, int]  # 0 for filtered signs
    layers: dict[str, dict[str, Any]]
    recipe: dict[str, Any]


def summarize(file: PackedFile) -> FileSummary:
    manifest = file.manifest
    layers, tables = (
        [(part, array.nbytes) for name in names for part, array in file.parts(name).items()]
        for names in (manifest.layers, manifest.tables)
    )
    parts = {
        "signs": sum(size for part, size in layers if part in ("u", "vt", "signs")),
        "scales": sum(size for part, size in layers if part in ("s1", "s2")),
        "tables": sum(size for part, size in tables if part != "taps"),
    }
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
        table_bpw=8 * parts["tables"] / sum(t.rows * t.columns for t in manifest.tables.values()),
        bytes_by_part=parts,
        ranks={name: layer.rank for name, layer in manifest.layers.items()},
        layers={
            name: asdict(layer) | {"bpw": bits_per_weight([layer])}
            for name, layer in manifest.layers.items()
        },
        recipe=manifest.recipe,
    )
