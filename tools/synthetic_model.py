"""Write a valid .sqpk file of random weights from a config alone, for timing."""

from pathlib import Path
from typing import Any

import click
import numpy as np
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoTokenizer

from shamanq_export.fitting.allocation import planned_layers
from shamanq_export.method.packed_tables import FLAT_BITS, flat, with_tiers
from shamanq_export.models.checkpoint import text_config
from shamanq_export.models.structure import find_structure, plain_parameters
from shamanq_export.models.teacher import load_skeleton, portable, tokenizer_assets
from shamanq_export.plan.file_size import DEFAULT_TABLE_BITS
from shamanq_export.recipe.settings import Recipe
from shamanq_formats import ShamanQError
from shamanq_formats.dtypes import DTYPES, Array
from shamanq_formats.manifest import TABLE_BITS, Layer, Manifest, Source, Table
from shamanq_formats.writer import write


def random_parts(record: Layer | Table, random: np.random.Generator) -> dict[str, Array]:
    """Scales are such that a layer or a head keeps its input's size."""
    sizes = {"bias": 0.1, "mean": 0.1 / record.columns**0.5}
    sizes |= dict.fromkeys(("s2", "weight", "column_scale"), record.columns**-0.5)
    if isinstance(record, Layer):
        sizes["s1"] = record.rank**-0.5
    else:
        sizes |= {scale: 2.0 ** (1 - bits) for _, scale, _, bits in record.grids()}
    parts: dict[str, Array] = {}
    for name, ((kind, *_), shape) in record.tensors().items():
        if name == "row_bits":
            assert isinstance(record, Table)
            widths = np.arange(1, 1 + len(record.tiers), dtype=np.uint8)
            parts[name] = random.permutation(widths.repeat(record.tiers))
        elif kind == "U8":
            parts[name] = random.integers(256, size=shape, dtype=np.uint8)
        elif kind == "I32":
            assert isinstance(record, Table)
            parts[name] = np.sort(random.permutation(record.rows)[: shape[0]]).astype(np.int32)
        else:
            values = random.random(shape, np.float32)
            values = 3 * values - 1.5 if name in ("bias", "mean", "weight") else values + 0.5
            parts[name] = (values * sizes[name]).astype(DTYPES[kind])
    return parts


def random_table(table: Table, bits: int) -> Table:
    """Tiers are spread much as those of a real table."""
    if bits in FLAT_BITS:
        return flat(table, bits)
    widths = bits - 1 + np.random.default_rng(0).poisson(0.95, table.rows)
    return with_tiers(table, bits, widths.clip(max=8))


def byte_tokenizer(size: int) -> Tokenizer:
    """The 256 bytes, then made-up words up to `size`."""
    tokens = sorted(pre_tokenizers.ByteLevel.alphabet()) + [f"Ġw{i}" for i in range(256, size)]
    tokenizer = Tokenizer(models.BPE({token: i for i, token in enumerate(tokens)}, []))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    return tokenizer


def synthesize(
    config: Any,
    bits: float = 1.0,
    table_bits: int = DEFAULT_TABLE_BITS,
    seed: int = 0,
    stages: int = 0,
) -> tuple[Manifest, dict[str, Array], dict[str, str]]:
    """The manifest, tensors and assets that `write` takes."""
    random, skeleton = np.random.default_rng(seed), load_skeleton(config)
    structure = find_structure(skeleton)
    manifest = Manifest(
        source=Source(f"synthetic-{config.model_type}", None, structure.parameters),
        config=portable(config),
        layers=planned_layers(structure, Recipe(bits=bits, ranks="uniform", stages=stages)),
        tables={name: random_table(table, table_bits) for name, table in structure.tables.items()},
        tied=structure.tied,
    )
    records: dict[str, Layer | Table] = {**manifest.layers, **manifest.tables}
    tensors = {
        f"{name}.{part}": array
        for name, record in records.items()
        for part, array in random_parts(record, random).items()
    }
    for name, parameter in plain_parameters(skeleton, structure).items():
        is_norm = parameter.ndim == 1 and name.endswith("weight")
        is_norm |= name.endswith(("scalar", "scale"))
        values = is_norm + 0.1 * random.standard_normal(parameter.shape)
        tensors[name] = values.astype(np.float16 if parameter.ndim == 2 else np.float32)
    return manifest, tensors, {"tokenizer.json": byte_tokenizer(config.vocab_size).to_str()}


@click.command(help=__doc__)
@click.argument("config", type=click.Path(exists=True, path_type=Path))
@click.option("-o", "--output", type=Path, required=True)
@click.option("--bits", default=1.0, show_default=True)
@click.option("--table-bits", type=click.Choice(TABLE_BITS), default=DEFAULT_TABLE_BITS)
@click.option("--stages", default=0, help="In each layer.  [default: about one for each bit]")
@click.option("--tokenizer", metavar="MODEL", help="Take this one, in place of a made-up one.")
def main(
    config: Path, output: Path, bits: float, table_bits: int, stages: int, tokenizer: str | None
) -> None:
    try:
        manifest, tensors, assets = synthesize(
            text_config(AutoConfig.from_pretrained(config)), bits, table_bits, stages=stages
        )
        if tokenizer:
            assets = tokenizer_assets(AutoTokenizer.from_pretrained(tokenizer))
        write(output, manifest, tensors, assets)
    except (ShamanQError, OSError, ValueError) as error:
        raise click.ClickException(str(error)) from error
    click.echo(f"{output}: {output.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
