"""A run's text in its folder, so that it goes on with no network."""

from collections.abc import Sequence
from pathlib import Path

import torch

from ..data.sources import SELF, split_weight
from ..data.tokens import TokenFile
from ..data.windows import Corpus
from .folder import RunFolder
from .tensor_files import load_tensors


def lasting_name(source: str) -> str:
    """One that still holds in another working directory."""
    name, _ = split_weight(source)
    is_local = name != SELF and Path(name).exists()
    return f"{Path(name).resolve()}{source.removeprefix(name)}" if is_local else source


def save_corpora(folder: RunFolder, corpora: Sequence[Corpus]) -> None:
    """All but a large file, which stays where it is."""
    for index, corpus in enumerate(corpora):
        is_large_file = isinstance(corpus.ids, TokenFile) and Path(corpus.source).exists()
        if not (is_large_file or folder.has(_file(index))):
            folder.save(_file(index), {"ids": corpus.ids[:], "tokens": torch.tensor(corpus.tokens)})


def stored_corpora(folder: RunFolder) -> dict[str, Corpus]:
    """Of the sources that are no file here. A file is read again, in case it has changed."""
    sources = [name for name, _ in map(split_weight, folder.record().sources) if name != SELF]
    return {
        source: Corpus(source, saved["ids"], int(saved["tokens"]))
        for index, source in enumerate(sources)
        if not Path(source).exists() and (saved := load_tensors(folder.file(_file(index))))
    }


def _file(index: int) -> str:
    return f"text/source-{index}"
