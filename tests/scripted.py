"""A model that says what a test tells it to."""

from dataclasses import dataclass

import numpy as np

from shamanq_formats.reader import read
from shamanq_runtime import Model
from shamanq_runtime.engines.protocol import Scores
from tests import tiny


@dataclass
class CountingCache:
    length: int = 0

    def reusable(self, length):
        return min(length, self.length)

    def prefix(self, length):
        return CountingCache(self.reusable(length))

    def buffers(self):
        return {id(self): self.length}


class ScriptedEngine:
    backend, target, threads, chunk = "scripted", "", 1, 256

    def __init__(self, reply, context):
        self.reply, self.context = reply, context
        self.calls, self.batches = [], []

    def new_cache(self, exact=False):
        return CountingCache()

    def run(self, spans):
        self.batches.append([len(span.ids) for span in spans])
        return [Scores(self._run(span)) for span in spans]

    def _run(self, span):
        token = self.reply[len(self.calls) % len(self.reply)]
        self.calls.append((list(span.ids), span.cache.length))
        if not isinstance(token, int):
            token = token()
        span.cache.length += len(span.ids)
        return 100 * np.eye(tiny.VOCABULARY, dtype=np.float32)[[token] * span.scored]


def ids_of(text):
    return tiny.tokenizer_of().encode(text)


def scripted(path, reply, context=256):
    """`reply` is text, or a list of ids and of functions that return one. It repeats."""
    engine = ScriptedEngine(ids_of(reply) if isinstance(reply, str) else reply, context)
    return Model(read(path), engine), engine
