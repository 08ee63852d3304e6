"""A model that says what a test tells it to."""

import numpy as np

from shamanq_formats.reader import read
from shamanq_runtime import Model
from tests import tiny


class ScriptedEngine:
    backend, target, threads = "scripted", "", 1

    def __init__(self, reply, context):
        self.reply, self.context = reply, context
        self.calls = []

    def forward(self, ids, start, scored=1):
        token = self.reply[len(self.calls) % len(self.reply)]
        self.calls.append((list(ids), start))
        if not isinstance(token, int):
            token = token()
        return 100 * np.eye(1, tiny.VOCABULARY, token, np.float32)


def ids_of(text):
    return tiny.tokenizer_of().encode(text)


def scripted(path, reply, context=256):
    """`reply` is text, or a list of ids and of functions that return one. It repeats."""
    engine = ScriptedEngine(ids_of(reply) if isinstance(reply, str) else reply, context)
    return Model(read(path), engine), engine
