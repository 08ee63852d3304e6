"""Greedy decoding, the same for a teacher in transformers and for a file on an engine."""

from collections.abc import Callable, Collection, Sequence

import torch

from shamanq_runtime.engines.cursor import Cursor
from shamanq_runtime.engines.protocol import Engine

from ..model.origin import Model
from ..model.placement import device_of

# Takes equally many new tokens for each row of a batch, and returns each row's likeliest next one.
Step = Callable[[list[list[int]]], list[int]]


def model_step(model: Model, vocabulary: int) -> Step:
    """Start a batch on a transformers model. Only the first `vocabulary` tokens can be chosen."""
    cache = None

    def step(rows: list[list[int]]) -> list[int]:
        nonlocal cache
        ids = torch.tensor(rows, device=device_of(model))
        output = model(input_ids=ids, cache=cache, use_cache=True, logits_to_keep=1)
        cache = output.cache
        tokens: list[int] = output.logits[:, -1, :vocabulary].argmax(1).tolist()
        return tokens

    return step


def engine_step(engine: Engine, vocabulary: int) -> Step:
    """Start a batch of one row on an engine."""
    cursor = Cursor(engine)
    length = 0

    def step(rows: list[list[int]]) -> list[int]:
        nonlocal length
        (ids,) = rows
        logits = cursor.forward(ids, length)
        length += len(ids)
        return [int(logits[0, :vocabulary].argmax())]

    return step


def decode_greedily(
    step: Step, prompts: Sequence[list[int]], most_tokens: int, ends: Collection[int] = ()
) -> list[list[int]]:
    """Return each prompt's reply, with its end token if it has one.

    All rows advance together, and a row is fed its prompt while that lasts. So none needs padding.
    """
    texts = [list(prompt) for prompt in prompts]
    replies: list[list[int]] = [[] for _ in prompts]

    def is_open(reply: list[int]) -> bool:
        return len(reply) < most_tokens and not (reply and reply[-1] in ends)

    done = 0
    while any(map(is_open, replies)):
        length = min(map(len, texts))
        tokens = step([text[done:length] for text in texts])
        done = length
        for text, reply, token in zip(texts, replies, tokens, strict=True):
            if len(text) == length:
                text.append(token)
                if is_open(reply):
                    reply.append(token)
    return replies
