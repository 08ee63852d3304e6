"""Log-probabilities, with their tokens spelled out."""

from functools import cache

from ..results import Logprob
from ..vocabulary import Vocabulary
from .bodies import Json


class Speller:
    """Writes log-probabilities. Equal tokens share their objects, which halves a large reply."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.text = cache(lambda token: _spelled(vocabulary.bytes_of(token)))
        self._bytes = cache(lambda token: list(vocabulary.bytes_of(token)))

    def scored(self, chosen: Logprob) -> Json:
        top = [self._entry(*other) for other in chosen.top.items()]
        return self._entry(chosen.token_id, chosen.logprob) | {"top_logprobs": top}

    def _entry(self, token: int, logprob: float) -> Json:
        return {"token": self.text(token), "logprob": logprob, "bytes": self._bytes(token)}


def _spelled(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return "bytes:" + "".join(f"\\x{byte:02x}" for byte in data)
