"""Text sampled from the teacher, for when no data set is at hand."""

import math

import torch
from torch import Tensor

from ..method.head import draw
from ..models.placement import device_of
from ..models.teacher import Model, Tokenizer
from ..progress import Progress

_MOST_ROWS = 128
_MOST_CACHED_TOKENS = 16384


def windows_in_a_batch(tokens: int, text_length: int) -> int:
    """As many as one full batch of `sample_windows` gives."""
    length = min(text_length, tokens)
    return max(1, _most_rows(length) // math.ceil(tokens / length))


def cached_tokens(tokens: int, text_length: int) -> int:
    length = min(text_length, tokens)
    return length * _most_rows(length)


@torch.no_grad()
def sample_windows(
    model: Model,
    tokenizer: Tokenizer,
    shape: tuple[int, int],
    text_length: int,
    generator: torch.Generator,
    progress: Progress,
) -> Tensor:
    """[windows, tokens], filled with texts that each begin at the model's start token.

    Many short texts cost far less than a few long ones, and have less room to fall into loops.
    """
    windows, tokens = shape
    length = min(text_length, tokens)
    texts = windows * math.ceil(tokens / length)
    batches = math.ceil(texts / _most_rows(length))
    rows = math.ceil(texts / batches)
    start = _start_token(model, tokenizer)
    sampled = []
    with progress.task("Sampling text from the teacher", batches * (length - 1)) as advance:
        for _ in range(batches):
            columns, cache = [torch.full((rows, 1), start, device=device_of(model))], None
            for _ in range(length - 1):
                output = model(input_ids=columns[-1], cache=cache, use_cache=True)
                cache = output.cache
                columns.append(draw(output.logits[:, -1, : len(tokenizer)], generator))
                advance()
            sampled.append(torch.cat(columns, 1).cpu())
    return torch.cat(sampled)[:texts].reshape(windows, -1)[:, :tokens].contiguous()


def _most_rows(length: int) -> int:
    return max(1, min(_MOST_ROWS, _MOST_CACHED_TOKENS // length))


def _start_token(model: Model, tokenizer: Tokenizer) -> int:
    rows = len(model.get_input_embeddings().weight)
    candidates = (tokenizer.bos_token_id, model.config.bos_token_id, tokenizer.eos_token_id, 0)
    return next(token for token in candidates if token is not None and token < rows)
