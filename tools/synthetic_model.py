"""Write a valid .sqpk file of random weights from a config alone, for timing.

Its layers have the forms and the mean bits that `quantize --bits` gives. Under `--size`, the
embedding and head get about the layers' bits, so give those as --table-bits too.
"""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoTokenizer

from shamanq_export.allocate.layers import planned_layers
from shamanq_export.allocate.ranks import RANK_STEP
from shamanq_export.config.resolve import with_form
from shamanq_export.config.settings import Recipe
from shamanq_export.model.checkpoint import text_config
from shamanq_export.model.loading import load_skeleton
from shamanq_export.model.origin import portable
from shamanq_export.model.roles import role_of
from shamanq_export.model.structure import Structure, find_structure, plain_tensors
from shamanq_export.model.tokenizer import tokenizer_assets
from shamanq_export.trellis.codes import RATES, filter_of, taps_by_rate
from shamanq_export.trellis.embedding_size import DEFAULT_TABLE_BITS
from shamanq_formats import ShamanQError
from shamanq_formats.dtypes import DTYPES, Array
from shamanq_formats.filters import PHASES, SEGMENT, segment_sizes
from shamanq_formats.manifest import Layer, Manifest, Source, Table, named_tensors
from shamanq_formats.writer import write

_WRITERS = role_of(".o_proj"), role_of(".down_proj")  # whose input no other layer reads
_DOMINANT = 300


def random_parts(record: Layer | Table, random: np.random.Generator) -> dict[str, Array]:
    """Scales are such that a layer or a head keeps its input's size."""
    sizes = {"bias": 0.1, "mean": 0.1 / record.columns**0.5}
    sizes |= dict.fromkeys(("s2", "weight", "column_scale"), record.columns**-0.5)
    sizes["s1"] = max(record.rank, 1) ** -0.5 if isinstance(record, Layer) else 1.0
    if isinstance(record, Table):
        sizes |= {scale: 2.0 ** (1 - bits) for _, scale, _, bits in record.grids()}
    parts: dict[str, Array] = {}
    for name, ((kind, *_), shape) in record.tensors().items():
        if name == "taps":
            parts[name] = taps_by_rate()
        elif name == "row_rates" and record.filter:
            rates = np.array(record.filter.rates, np.uint8).repeat(SEGMENT)
            parts[name] = random.permutation(rates[: record.rows])
        elif name == "row_bits":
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


def filtered_table(table: Table, bits: float) -> Table:
    """Its rates are spread much as those of a real table."""
    spread = np.random.default_rng(0).exponential(3, len(segment_sizes(table.rows)))
    rates = np.sort(PHASES * bits - 3 + spread.round()).clip(RATES[0], RATES[-1])[::-1]
    stored = filter_of(rates.round().tolist())
    return table if bits == 16 else replace(table, bits=math.ceil(bits), filter=stored)


def grid_table(table: Table, bits: int) -> Table:
    """Return a table as format versions 1 and 2 held it: flat at 8 and 4 bits, else in tiers."""
    if bits >= 4:
        return replace(table, bits=bits, frequent_rows=table.rows // 20 * (bits < 8))
    widths = bits - 1 + np.random.default_rng(0).poisson(0.95, table.rows)
    return replace(table, bits=bits, tiers=tuple(np.bincount(widths.clip(max=8))[1:].tolist()))


def random_layers(structure: Structure, bits: float, stages: int) -> dict[str, Layer]:
    """With `stages`, each layer is a sum of so many factors, whatever its bits."""
    recipe = Recipe().with_values(bits=bits)
    if stages:
        recipe = recipe.with_values(ranks="uniform", form="factors")
    layers = planned_layers(structure, with_form(recipe, structure))
    return {
        name: replace(
            layer,
            rank=max(layer.rank // stages // RANK_STEP, 1) * RANK_STEP * stages,
            stages=stages,
        )
        if stages
        else with_expert_rates(layer)
        for name, layer in layers.items()
    }


def with_expert_rates(layer: Layer) -> Layer:
    """Spread the rates of a stack's experts by up to half a bit, as the allocator does."""
    if not (layer.experts and layer.filter):
        return layer
    shifts = np.resize([0, 1, -1, 2, -2], layer.experts)
    rates = np.add.outer(shifts, layer.filter.rates).clip(RATES[0], RATES[-1])
    return replace(layer, filter=filter_of(rates.flatten().tolist()))


def share_input_scales(layers: dict[str, Layer], tensors: dict[str, Array]) -> None:
    """Give filtered layers that read one input the same s2, as the encoder does."""
    first: dict[tuple[str, tuple[int, ...]], Array] = {}
    for name, layer in layers.items():
        if layer.filter and role_of(name) not in _WRITERS:
            scales = tensors[f"{name}.s2"]
            scales[:] = first.setdefault((name.rpartition(".")[0], scales.shape), scales)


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
    table_bits: float = DEFAULT_TABLE_BITS,
    seed: int = 0,
    stages: int = 0,
) -> tuple[Manifest, dict[str, Array], dict[str, str]]:
    """Return what `write` takes. With `stages`, it is of the kinds that version 2 had."""
    random, skeleton = np.random.default_rng(seed), load_skeleton(config)
    structure = find_structure(skeleton)
    tables = {
        name: grid_table(table, int(table_bits)) if stages else filtered_table(table, table_bits)
        for name, table in structure.embeddings.items()
    }
    manifest = Manifest(
        source=Source(f"synthetic-{config.model_type}", None, structure.parameters),
        config=portable(config),
        layers=random_layers(structure, bits, stages),
        tables=tables,
        tied=structure.tied,
    )
    tensors: dict[str, Array] = {}
    for name, record in manifest.modules.items():
        tensors |= named_tensors(name, record, random_parts(record, random))
    share_input_scales(manifest.layers, tensors)
    for name, parameter in plain_tensors(skeleton, structure).items():
        is_norm = parameter.ndim == 1 and name.endswith("weight")
        is_norm |= name.endswith(("scalar", "scale"))
        values = is_norm + 0.1 * random.standard_normal(parameter.shape)
        tensors[name] = values.astype(np.float16 if parameter.ndim == 2 else np.float32)
    return manifest, tensors, {"tokenizer.json": byte_tokenizer(config.vocab_size).to_str()}


@click.command(help=__doc__)
@click.argument("config", type=click.Path(exists=True, path_type=Path))
@click.option("-o", "--output", type=Path, required=True)
@click.option("--bits", default=1.0, show_default=True)
@click.option("--table-bits", type=click.FloatRange(1.5, 16), default=DEFAULT_TABLE_BITS)
@click.option("--stages", default=0, help="Write stacked factors and grids, as version 2 did.")
@click.option("--tokenizer", metavar="MODEL", help="Take this one, in place of a made-up one.")
@click.option(
    "--even-routing",
    is_flag=True,
    help="Let a mixture's tokens choose all experts equally often. Else they favour a few.",
)
def main(
    config: Path,
    output: Path,
    bits: float,
    table_bits: float,
    stages: int,
    tokenizer: str | None,
    even_routing: bool,
) -> None:
    try:
        manifest, tensors, assets = synthesize(
            text_config(AutoConfig.from_pretrained(config)), bits, table_bits, stages=stages
        )
        if even_routing:  # each token's own embedding then outweighs what the blocks add to it
            embedding = next(iter(manifest.tables))
            for part in "s1", "row_scale", "weight":
                if f"{embedding}.{part}" in tensors:
                    tensors[f"{embedding}.{part}"] *= _DOMINANT
        if tokenizer:
            assets = tokenizer_assets(AutoTokenizer.from_pretrained(tokenizer))
        write(output, manifest, tensors, assets)
    except (ShamanQError, OSError, ValueError) as error:
        raise click.ClickException(str(error)) from error
    click.echo(f"{output}: {output.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
