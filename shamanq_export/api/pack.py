"""`pack`: turn a finished run into one file, with its embedding and head encoded in a few bits."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside
from shamanq_formats.errors import first_line
from shamanq_formats.manifest import FORMAT_NAME, named_tensors
from shamanq_formats.reader import PackedFile, read
from shamanq_formats.writer import write, written_size
from shamanq_runtime.engines.native.engine import NativeEngine
from shamanq_runtime.families.unsupported import UnsupportedError
from shamanq_runtime.kernels.reference import tensor_of
from shamanq_runtime.vocabulary import Vocabulary

from ..config.settings import BudgetSettings, Recipe, check_table_bits
from ..evaluate.held_out import kl_of_file
from ..model.structure import head_name
from ..plan.deployment import check_sampling
from ..plan.file_size import FEWEST_TABLE_BITS, table_bits_for
from ..plan.machine import out_of_memory_explained
from ..progress import Progress
from ..run import legacy
from ..run.context import PathLike
from ..run.folder import EMBEDDING_STATISTICS, EMBEDDINGS, HOW_TO_REPAIR, RunFolder
from ..trellis.embedding_files import EncodedEmbedding, load_embeddings
from ..trellis.encoder import encoder_for
from ..trellis.reencoding import encode_embeddings_anew
from .inspect import FileSummary, summarize
from .model_card import card_text
from .outputs import check_output, check_outside_runs

_UNQUANTIZED = 16
_LEAST_STEP_IN_BITS = 0.05


@out_of_memory_explained("Free some memory, or give --table-bits 16, which encodes nothing.")
def pack(
    run: PathLike,
    output: PathLike,
    *,
    table_bits: float | None = None,
    model_card: PathLike | None = None,
) -> FileSummary:
    """Write the finished run in the folder `run` as the file `output`.

    `table_bits` is for the embedding and head: from 2 to 8, or 16, which keeps them as they were.
    Without it, the file gets those that the run made, or else 4 bits.
    """
    if table_bits not in (None, _UNQUANTIZED):
        check_table_bits(table_bits)
    folder = RunFolder(Path(run))
    path = Path(output)
    record = folder.load_record()
    _check_paths(folder, path, Path(model_card) if model_card else None)
    result = folder.read_result()
    budget = Recipe.from_flat(record.recipe).budget
    wants_the_runs_own = budget.includes_embeddings and table_bits in (None, budget.table_bits)
    if table_bits == _UNQUANTIZED:
        file = _rescored(result, result, folder) if budget.includes_embeddings else result
    elif wants_the_runs_own and folder.has(EMBEDDINGS):
        file = _with_embeddings(result, load_embeddings(result.manifest.tables, folder))
    else:
        file = _reencoded(result, table_bits or table_bits_for(budget, result), folder)
    if budget.size and wants_the_runs_own:
        file = _within_size(file, budget.size, result, folder)
    _check_loads(file, folder)
    write(path, file.manifest, file.tensors, file.assets)
    summary = summarize(read(path))
    if model_card:
        with written_aside(Path(model_card)) as aside:
            aside.write_text(card_text(summary, path.name, record, file.manifest.training), "utf-8")
    return summary


def _check_paths(folder: RunFolder, output: Path, model_card: Path | None) -> None:
    if not folder.result.exists():
        raise ShamanQError(
            f"The run in {folder.path} is not finished, or has lost its {folder.result.name}. "
            f"{HOW_TO_REPAIR}"
        )
    if output.is_dir() or folder.owns(output):
        raise ShamanQError(f"{output} is a folder, or a file of the run. Choose another -o.")
    check_output(output, f'"format":"{FORMAT_NAME}"', "-o")
    if model_card:
        check_outside_runs(model_card, "--model-card")
    if model_card and (model_card.exists() or model_card.resolve() == output.resolve()):
        raise ShamanQError(f"{model_card} is taken. Remove it, or choose another --model-card.")


def _within_size(file: PackedFile, size: int, result: PackedFile, folder: RunFolder) -> PackedFile:
    """A run plans its size from estimates. Should the file be larger, its embeddings give way."""
    tables = result.manifest.tables.values()
    values = sum(table.rows * table.columns for table in tables)
    bits = table_bits_for(BudgetSettings(size=size), result)
    excess = written_size(file.manifest, file.tensors, file.assets) - size
    while excess > 0:
        if bits <= 0:
            raise ShamanQError(
                f"The run in {folder.path} cannot be packed within its --size of {size:,} bytes: "
                f"it takes {size + excess:,}. Give --table-bits 2 for about that larger file."
            )
        file = _reencoded(result, bits, folder)
        excess = written_size(file.manifest, file.tensors, file.assets) - size
        is_at_fewest = bits <= FEWEST_TABLE_BITS
        fewer = bits - max(8 * excess / values, _LEAST_STEP_IN_BITS)
        bits = 0 if is_at_fewest else max(fewer, FEWEST_TABLE_BITS)
    return file


def _check_loads(file: PackedFile, folder: RunFolder) -> None:
    """Refuse to write what `shamanq-run` would not load."""
    try:
        Vocabulary(file)
        check_sampling(file.manifest.generation_config)
        with suppress(UnsupportedError):  # `quantize` has tried the torch engine on such a model
            NativeEngine(file, threads=1, context=1)
    except ShamanQError as error:
        raise ShamanQError(
            f"The file of the run in {folder.path} would not load: {first_line(error)}. "
            "Mend that in a copy of the teacher, and quantize the copy."
        ) from error


def _reencoded(result: PackedFile, bits: float, folder: RunFolder) -> PackedFile:
    embeddings = encode_embeddings_anew(
        result,
        weights=_embedding_weights(result),
        bits=bits,
        folder=folder,
        encoder=encoder_for(torch.device("cpu"), Progress()),
        progress=Progress(),
    )
    return _rescored(_with_embeddings(result, embeddings), result, folder)


def _rescored(file: PackedFile, result: PackedFile, folder: RunFolder) -> PackedFile:
    """Give a file its own held-out KL, where its embeddings are not those that the run scored."""
    manifest = file.manifest
    if not manifest.training:
        return file
    statistics = folder.load(EMBEDDING_STATISTICS)
    head = _embedding_weights(result)[head_name(manifest.tables, manifest.tied)]
    kl = kl_of_file(file, head, statistics) if legacy.can_score_again(statistics) else None
    training = replace(manifest.training, held_out_kl=kl)
    return replace(file, manifest=replace(manifest, training=training))


def _embedding_weights(result: PackedFile) -> dict[str, torch.Tensor]:
    return {name: tensor_of(result.tensors[f"{name}.weight"]) for name in result.manifest.tables}


def _with_embeddings(file: PackedFile, embeddings: Mapping[str, EncodedEmbedding]) -> PackedFile:
    """Return a run's result with encoded embeddings in place of its 16-bit ones."""
    tensors = dict(file.tensors)
    for name, embedding in embeddings.items():
        del tensors[f"{name}.weight"]
        tensors |= named_tensors(name, embedding.record, embedding.parts)
    tables = {name: embedding.record for name, embedding in embeddings.items()}
    return replace(file, manifest=replace(file.manifest, tables=tables), tensors=tensors)
