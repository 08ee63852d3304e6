"""Turn texts into embeddings, on a model whose checkpoint declares its pooling."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from shamanq_formats import ShamanQError

from .engines.protocol import Scores, Span
from .generation.scheduler import Scheduler
from .generation.task import Task
from .options import ContextError, RequestError
from .pooling import Pool, Pooling
from .results import Embeddings
from .vocabulary import Vocabulary

_TEXTS_AT_ONCE = 32  # enough short ones to fill a step
_SMALLEST_NORM = 1e-12


@dataclass(eq=False, slots=True, kw_only=True)
class _Embedding(Task):
    pool: Pool = field(default_factory=Pool)
    is_exact: bool = True  # every token's state is needed, so a cached prefix is of no use

    @property
    def is_finished(self) -> bool:
        return self.pool.tokens == len(self.ids)

    @property
    def tokens_taken(self) -> int:
        return self.pool.tokens

    def span(self, tokens: int, most_drafts: int = 0) -> Span:
        part, upcoming = self.next_part(tokens)
        return Span(self.cache, part, scored=0, upcoming=upcoming, wants_states=True)

    def take(self, span: Span, scores: Scores) -> int:
        assert scores.states is not None
        self.pool.add(scores.states[-len(span.ids) :])
        return 0


class Embedder:
    def __init__(
        self, pooling: Pooling | None, vocabulary: Vocabulary, scheduler: Scheduler, context: int
    ) -> None:
        self._pooling = pooling
        self._vocabulary = vocabulary
        self._scheduler = scheduler
        self._context = context

    def embed(
        self,
        texts: Sequence[str | Sequence[int]],
        cancelled: threading.Event,
        *,
        dimensions: int | None = None,
        truncate: bool = False,
    ) -> Embeddings:
        """`dimensions` keeps the first of each vector. `truncate` cuts a text that is too long."""
        pooling = self._pooling
        if pooling is None:
            raise RequestError(
                "This model makes no embeddings: its checkpoint declares no pooling in a "
                "modules.json. Quantize an embedding model, such as Qwen3-Embedding."
            )
        if dimensions is not None and dimensions < 1:
            raise RequestError("dimensions must be at least 1.")
        prompts = [self._ids_of(text, pooling, truncate=truncate) for text in texts]
        vectors = []
        for start in range(0, len(prompts), _TEXTS_AT_ONCE):
            group = prompts[start : start + _TEXTS_AT_ONCE]
            tasks = [_Embedding(ids=ids, cancelled=cancelled) for ids in group]
            self._scheduler.finish(tasks)
            if cancelled.is_set():
                raise ShamanQError("The embeddings were cancelled.")
            vectors += [task.pool.vector(pooling.modes) for task in tasks]
            if (dimensions or 0) > len(vectors[0]):
                raise RequestError(f"dimensions may be {len(vectors[0])} at most for this model.")
        matrix = np.stack(vectors)[:, :dimensions] if vectors else np.empty((0, 0), np.float32)
        if pooling.normalizes:
            matrix /= np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), _SMALLEST_NORM)
        return Embeddings(vectors=matrix, prompt_tokens=sum(map(len, prompts)))

    def _ids_of(self, text: str | Sequence[int], pooling: Pooling, *, truncate: bool) -> list[int]:
        is_text = isinstance(text, str)
        ids = self._vocabulary.ids_of(pooling.prefix + text if isinstance(text, str) else text)
        most = min(pooling.most_tokens or self._context, self._context)
        if not ids:
            raise RequestError("An empty text has no embedding in this model.")
        if len(ids) <= most:
            return ids
        if not truncate:
            raise ContextError(
                f"A text has {len(ids):,} tokens, and the model embeds {most:,} at most. "
                "Split it, or set truncate."
            )
        # The end token stays, since it may be the one that is pooled.
        ending = self._vocabulary.added_around()[1] if is_text else []
        return ids[: most - len(ending)] + ending
