"""Log-probabilities from whole rows of logits."""

import numpy as np

from shamanq_formats import ShamanQError

from ..engines.protocol import Logits
from ..results import Logprob
from .sampling import NOT_FINITE, highest


def logprob_of(token: int, logits: Logits, top: int) -> Logprob:
    peak = logits.max()
    if not np.isfinite(peak):
        raise ShamanQError(NOT_FINITE)
    total = float(peak) + float(np.log(np.exp(logits - peak).sum(dtype=np.float64)))
    best = highest(logits, top) if top else np.zeros(0, np.intp)
    best = best[np.argsort(-logits[best], kind="stable")[:top]]
    return Logprob(
        token_id=token,
        logprob=float(logits[token]) - total,
        top={int(other): float(logits[other]) - total for other in best},
    )
