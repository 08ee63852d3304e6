"""`verify --against`: score a GGUF file of the same model. transformers dequantizes it."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr
from io import StringIO
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM

from shamanq_formats import ShamanQError
from shamanq_formats.errors import first_line

from ..model.head import Head
from ..model.origin import Model, Tokenizer
from ..model.placement import device_of, place
from ..model.structure import find_structure
from ..progress import Progress
from .results import PeerScores
from .scores import Reference, model_predictor, score_sequences

_ROUNDING = 2**-7  # of a vector that went through BF16


def check_peer(path: Path, teacher: Model, tokenizer: Tokenizer) -> None:
    """Refuse a file of another vocabulary or shape, from its header alone."""
    import gguf

    with _explained(path):
        reader = gguf.GGUFReader(path)
        stated = {key.partition(".")[2]: field for key, field in reader.fields.items()}
        tokens = stated["ggml.tokens"].contents() if "ggml.tokens" in stated else []
        blocks = stated["block_count"].contents()
        width = stated["embedding_length"].contents()
    teacher_blocks = len(find_structure(teacher).blocks)
    if blocks != teacher_blocks or width != teacher.get_input_embeddings().weight.shape[1]:
        raise _of_another(path, f"model, with {blocks} blocks of width {width}")
    # llama.cpp's converter respells added tokens, so only the others are compared.
    added = tokenizer.get_added_vocab()
    rows = teacher.config.vocab_size
    for token, index in tokenizer.get_vocab().items():
        if token not in added and index < rows and tokens[index : index + 1] != [token]:
            raise _of_another(path, "vocabulary")


def score_peer(
    path: Path,
    teacher: Model,
    head: Head,
    references: Sequence[Reference],
    progress: Progress,
) -> PeerScores:
    """Score the file's weights in the teacher's own architecture, with FP32 activations."""
    peer = _load(path, teacher)
    place(peer, find_structure(peer).blocks, device_of(teacher), offloaded=True)
    scores = score_sequences(model_predictor(peer), head, progress.track(references, path.name))
    return PeerScores(
        file=str(path),
        file_bytes=path.stat().st_size,
        perplexity=scores.perplexity,
        kl=float(scores.kl.mean()),
    )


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
    # No GGUF quantizer changes the norms, and every training does. So they tell a fine-tune apart.
    theirs = dict(peer.named_parameters())
    for name, vector in teacher.named_parameters():
        if vector.ndim != 1 or not name.endswith("weight") or name not in theirs:
            continue
        if not torch.allclose(theirs[name], vector.float().cpu(), _ROUNDING, _ROUNDING / 8):
            raise _of_another(path, f"model, whose {name} differs")
    return peer.eval().requires_grad_(False)


def _of_another(path: Path, difference: str) -> ShamanQError:
    return ShamanQError(
        f"{path} is of another {difference}. Give --against a GGUF file of the file's own teacher."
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
