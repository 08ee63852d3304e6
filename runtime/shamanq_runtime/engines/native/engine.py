"""The native engine: one call into C runs a token, or a chunk of a prompt."""

import ctypes
from collections.abc import Sequence

import numpy as np

from shamanq_formats import ManifestError, ShamanQError
from shamanq_formats.reader import PackedFile

from ...kernels.cpu import abi
from ...kernels.cpu.runner import Runner, address, checked_ids, own
from ..protocol import Logits
from .architecture import UnsupportedError
from .binding import BoundModel
from .families import FAMILIES

_CHUNK = 128  # tokens; their activations stay near the cache, and Ctrl-C is heard between chunks


class NativeEngine:
    backend = "cpu"

    def __init__(self, file: PackedFile, threads: int | None, context: int) -> None:
        self._model = _bind(file, context)
        self._runner = Runner(threads)
        self.target, self.threads = self._runner.instruction_set, self._runner.threads
        self.context = context
        library, model = abi.library(), ctypes.byref(self._model.struct)
        session = library.sq_session_new(self._runner.handle, model, context, _CHUNK)
        if not session:
            raise ShamanQError(f"No memory for a context of {context:,} tokens. Lower --context.")
        self._session = own(self, session, library.sq_session_free)

    def forward(self, ids: Sequence[int], start: int, scored: int = 1) -> Logits:
        vocabulary = self._model.struct.head.rows
        tokens = checked_ids(ids, vocabulary)
        if not (0 <= scored <= len(tokens) and 0 <= start <= self.context - len(tokens)):
            raise ValueError("the tokens do not fit the context")
        logits = np.empty((scored, vocabulary), np.float32)
        first_scored = len(tokens) - scored
        for begin in range(0, len(tokens), _CHUNK):
            chunk = tokens[begin : begin + _CHUNK]
            rows = logits[max(0, begin - first_scored) : max(0, begin + _CHUNK - first_scored)]
            arguments = address(chunk), len(chunk), start + begin, len(rows), address(rows)
            self._runner.call(abi.library().sq_forward, self._session, *arguments)
        return logits


def _bind(file: PackedFile, context: int) -> BoundModel:
    config = file.manifest.config
    if config["model_type"] not in FAMILIES:
        raise UnsupportedError(f"the family {config['model_type']}")
    try:
        return BoundModel(file, FAMILIES[config["model_type"]](config), context)
    except (
        ManifestError,
        LookupError,
        TypeError,
        ValueError,
        AttributeError,
        ArithmeticError,
    ) as e:
        cause = e if isinstance(e, ManifestError) else f"its config and tensors disagree ({e!r})"
        raise ManifestError(f"Cannot run this file: {cause}. Pack it again.") from e
