"""Encode the embedding and head of a finished student at other bits, for `pack` and `tune`."""

from collections.abc import Mapping

from torch import Tensor

from shamanq_formats.reader import PackedFile

from ..model.structure import head_name
from ..progress import Progress
from ..run.folder import RunFolder
from .embedding_files import EncodedEmbedding, load_statistics
from .embeddings import encode_embeddings, prepare_embeddings, rates_at
from .encoder import Encoder


def encode_embeddings_anew(
    file: PackedFile,
    *,
    weights: Mapping[str, Tensor],
    bits: float,
    folder: RunFolder,
    encoder: Encoder,
    progress: Progress,
) -> dict[str, EncodedEmbedding]:
    """Encode the `weights` of `file`'s model, with the statistics of the run in `folder`."""
    tables = file.manifest.tables
    head = head_name(tables, file.manifest.tied)
    prepared = prepare_embeddings(
        weights=weights,
        head=head,
        statistics=load_statistics(folder, tables, head),
        assets=file.assets,
        device=encoder.device,
    )
    return encode_embeddings(prepared, rates_at(prepared, bits), encoder.encode, progress)
