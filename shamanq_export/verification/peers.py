"""`verify --against`: score a GGUF file of the same model. transformers dequantizes it."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

from ..method.head import Head
from ..models.placement import device_of, place
from ..models.structure import find_structure
from ..models.teacher import Model, Tokenizer
from ..progress import Progress
from ..scoring.windows import model_predictor, score_windows
from .records import PeerScores

_ROUNDING = 2**-7  # of a vector that went through BF16


def check_peer(path: Path, teacher: Model, tokenizer: Tokenizer) -> None:
    """Refuse a file of another vocabulary or shape, from its header alone."""
    import gguf

    with _explained(path):
        reader = gguf.GGUFReader(path)
        stated = {key.partition(".")[2]: field for key, field in reader.fields.items()}
        tokens = stated["ggml.tokens"].contents() if "ggml.tokens" in stated else []
        sizes = tuple(stated[key].contents() for key in ("block_count", "embedding_length"))
    wanted = len(find_structure(teacher).blocks), teacher.get_input_embeddings().weight.shape[1]
    if sizes != wanted:
        raise _of_another(path, f"model, with {sizes[0]} blocks of width {sizes[1]}")
    # llama.cpp's converter respells added tokens, so only the others are compared.
    added, rows = tokenizer.get_added_vocab(), teacher.config.vocab_size
    plain = [(i, t) for t, i in tokenizer.get_vocab().items() if t not in added and i < rows]
    if any(index >= len(tokens) or tokens[index] != token for index, token in plain):
        raise _of_another(path, "vocabulary")


def score_peer(
    path: Path,
    teacher: Model,
    head: Head,
    windows: Sequence[tuple[Tensor, Tensor]],
    progress: Progress,
) -> PeerScores:
    """Score the file's weights in the teacher's own architecture, with FP32 activations."""
    peer = _load(path, teacher)
    place(peer, find_structure(peer).blocks, device_of(teacher), offloaded=True)
    scores = score_windows(model_predictor(peer), head, progress.track(windows, path.name))
    size, kl = path.stat().st_size, float(scores.kl.mean())
    return PeerScores(file=str(path), file_bytes=size, perplexity=scores.perplexity, kl=kl)


def _load(path: Path, teacher: Model) -> Model:
    import gguf

    config = copy.deepcopy(teacher.config)
    with _explained(path), redirect_stderr(StringIO()):  # it draws a bar that cannot be turned off
        names = {tensor.name for tensor in gguf.GGUFReader(path).tensors}
        config.tie_word_embeddings = "output.weight" not in names
        loaded: Any = AutoModelForCausalLM.from_pretrained(
            path.resolve().parent,
            gguf_file=path.resolve().name,
            config=config,
            dtype=torch.float32,
            output_loading_info=True,
        )
    peer, loading = loaded
    if missing := sorted(loading["missing_keys"]):
        raise _of_another(path, f"model, which lacks {missing[0]}")
    # No quantizer changes the norms, and every training does.
    theirs = dict(peer.named_parameters())
    for name, vector in teacher.named_parameters():
        if vector.ndim != 1 or not name.endswith("weight") or name not in theirs:
            continue
        if not torch.allclose(theirs[name], vector.float().cpu(), _ROUNDING, _ROUNDING / 8):
            raise _of_another(path, f"model, whose {name} differs")
    return peer.eval().requires_grad_(False)


def _of_another(path: Path, what: str) -> ShamanQError:
    return ShamanQError(
        f"{path} is of another {what}. Give --against a GGUF file of the file's own teacher."
    )


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # gguf and transformers raise every kind
        raise ShamanQError(
            f"Cannot read {path} as a GGUF file of this model: {first_line(error)}. Give a whole "
            "file, in one part, of a family whose GGUF files transformers can load."
        ) from error
