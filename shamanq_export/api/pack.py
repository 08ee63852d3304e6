"""`pack`: turn a finished run into one file, with its embedding and head encoded in a few bits."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch

from shamanq_formats import ShamanQError
from shamanq_formats.atomic import written_aside
from shamanq_formats.manifest import FORMAT_NAME, named_tensors
from shamanq_formats.reader import PackedFile, read
from shamanq_formats.writer import write
from shamanq_runtime.kernels.reference import tensor_of

from ..config.settings import Recipe, check_table_bits
from ..evaluate.held_out import kl_of_file
from ..model.structure import head_name
from ..plan.file_size import table_bits_for
from ..progress import Progress
from ..run import legacy
from ..run.context import PathLike
from ..run.folder import EMBEDDING_STATISTICS, EMBEDDINGS, HOW_TO_REPAIR, RunFolder
from ..trellis.embedding_files import EncodedEmbedding, load_embeddings
from ..trellis.encoder import encoder_for
from ..trellis.reencoding import encode_embeddings_anew
from .inspect import FileSummary, summarize
from .model_card import card_text
from .outputs import check_output

_UNQUANTIZED = 16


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
    weights = {name: tensor_of(result.tensors[f"{name}.weight"]) for name in result.manifest.tables}

    wants_the_runs_own = budget.includes_embeddings and table_bits in (None, budget.table_bits)
    if table_bits == _UNQUANTIZED:
        file = result
        is_as_scored = not budget.includes_embeddings
    elif wants_the_runs_own and folder.has(EMBEDDINGS):
        file = _with_embeddings(result, load_embeddings(result.manifest.tables, folder))
        is_as_scored = True
    else:
        embeddings = encode_embeddings_anew(
            result,
            weights=weights,
            bits=table_bits or table_bits_for(budget, result),
            folder=folder,
            encoder=encoder_for(torch.device("cpu"), Progress()),
            progress=Progress(),
        )
        file = _with_embeddings(result, embeddings)
        is_as_scored = False

    manifest = file.manifest
    if manifest.training and not is_as_scored:  # a file states its own KL, and not its run's
        statistics = folder.load(EMBEDDING_STATISTICS)
        head = weights[head_name(manifest.tables, manifest.tied)]
        kl = kl_of_file(file, head, statistics) if legacy.can_score_again(statistics) else None
        manifest = replace(manifest, training=replace(manifest.training, held_out_kl=kl))
    write(path, manifest, file.tensors, file.assets)
    summary = summarize(read(path))
    if model_card:
        with written_aside(Path(model_card)) as aside:
            aside.write_text(card_text(summary, path.name, record, manifest.training), "utf-8")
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
    if model_card and (model_card.exists() or model_card.resolve() == output.resolve()):
        raise ShamanQError(f"{model_card} is taken. Remove it, or choose another --model-card.")


def _with_embeddings(file: PackedFile, embeddings: Mapping[str, EncodedEmbedding]) -> PackedFile:
    """Return a run's result with encoded embeddings in place of its 16-bit ones."""
    tensors = dict(file.tensors)
    for name, embedding in embeddings.items():
        del tensors[f"{name}.weight"]
        tensors |= named_tensors(name, embedding.record, embedding.parts)
    tables = {name: embedding.record for name, embedding in embeddings.items()}
    return replace(file, manifest=replace(file.manifest, tables=tables), tensors=tensors)
