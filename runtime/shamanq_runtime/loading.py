"""Open a packed model, from a path or from the Hub."""

import os
import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from shamanq_formats.reader import PackedFile, read

from .engines.protocol import Backend
from .engines.selection import open_engine, resolve_backend, trusted_backend
from .extras import require_extra
from .machine import total_memory
from .model import Model

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

_COPIED_SHARE = 4  # a file above a quarter of the memory is mapped, so that it can be paged out
_MOST_COPIED = 2 << 30  # bytes; a larger copy would hold up the start by seconds
HUB_NAME = re.compile(r"(\w[\w.-]*/\w[\w.-]*)(?<!\.sqpk)(?:/(.+\.sqpk))?")


def load(
    path: str | os.PathLike[str],
    *,
    backend: Backend = "auto",
    threads: int | None = None,
    context: int | None = None,
    kv_bits: int | None = None,
) -> Model:
    """Load a model. `path` is a .sqpk file, or `org/repo` or `org/repo/file.sqpk` on the Hub."""
    file = open_file(path, backend)
    return Model(file, open_engine(file, backend, threads, context, kv_bits))


def load_transformers(
    path: str | os.PathLike[str], *, backend: Backend = "auto", threads: int | None = None
) -> "PreTrainedModel":
    """Load the model as its own transformers class, with packed layers, for inference only."""
    require_extra("export", "load_transformers", "torch", "transformers")
    from .engines.torch.building import build_model, kernels_for
    from .transformers_quantizer import make_savable

    file = open_file(path, backend)
    model: PreTrainedModel = build_model(file, kernels_for(trusted_backend(backend), threads))
    make_savable(model, file)
    return model


def load_tokenizer(path: str | os.PathLike[str]) -> "PreTrainedTokenizerBase":
    """Load the file's tokenizer and chat template as a transformers tokenizer."""
    require_extra("export", "load_tokenizer", "transformers")
    return tokenizer_of_assets(open_file(path, "reference").assets)


def tokenizer_of_assets(assets: Mapping[str, str]) -> "PreTrainedTokenizerBase":
    from transformers import AutoTokenizer

    with tempfile.TemporaryDirectory() as folder:
        for name, text in assets.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text(text, "utf-8")
        tokenizer: PreTrainedTokenizerBase = AutoTokenizer.from_pretrained(
            folder, trust_remote_code=False
        )
    return tokenizer


def open_file(path: str | os.PathLike[str], backend: Backend) -> PackedFile:
    # A copy lies in huge pages, which the CPU reads faster, and outlives changes to the file.
    on_cpu = resolve_backend(backend) == "cpu"
    copy_below = min(total_memory() // _COPIED_SHARE, _MOST_COPIED) if on_cpu else 0
    return read(local_path(path), copy_below)


def local_path(path: str | os.PathLike[str]) -> Path:
    """Download the file, if the path names one on the Hub."""
    name = HUB_NAME.fullmatch(path) if isinstance(path, str) else None
    # A mistyped path under a folder that exists is not sent to the Hub.
    if name is None or Path(Path(path).parts[0]).exists():
        return Path(path)
    from .hub import download

    return Path(download(name[1], name[2]))
