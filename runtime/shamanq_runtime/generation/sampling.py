"""Choose the next token. Only the few candidates that can win are ever sorted."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shamanq_formats import ShamanQError

from ..engines.protocol import Logits, Scores, Shortlist

_GREEDY = 1e-6  # temperature
_CLASSES = 1024  # of rows, whose peaks bound the k-th highest logit from below


class RequestError(ShamanQError):
    """A prompt or an option that cannot be served."""


@dataclass(frozen=True, slots=True)
class Sampling:
    """These defaults serve a model whose generation config is silent: greedy text soon loops."""

    temperature: float = 0.8
    top_k: int = 40  # 0 keeps every token
    top_p: float = 1.0
    min_p: float = 0.0
    repetition_penalty: float = 1.0

    def __post_init__(self) -> None:
        for name, lowest, highest in [
            ("temperature", 0, 1000),
            ("top_k", 0, math.inf),
            ("top_p", 0, 1),
            ("min_p", 0, 1),
            ("repetition_penalty", 0.01, 100),
        ]:
            value = getattr(self, name)
            kind = int if name == "top_k" else int | float
            if not isinstance(value, kind) or not lowest <= value <= highest:
                raise RequestError(f"{name} must be from {lowest} to {highest}, not {value!r}.")

    def updated(self, options: Mapping[str, Any]) -> "Sampling":
        given = {part.name: options.get(part.name) for part in fields(self)}
        return replace(self, **{name: value for name, value in given.items() if value is not None})

    @classmethod
    def of_model(cls, generation_config: Mapping[str, Any]) -> "Sampling":
        """A config that speaks of sampling gets the defaults of transformers for the rest."""
        match generation_config.get("do_sample"):
            case True:
                return cls(temperature=1.0, top_k=50).updated(generation_config)
            case False:
                return replace(cls().updated(generation_config), temperature=0.0)
        return cls().updated(generation_config)


@dataclass(frozen=True, slots=True)
class Rows:
    """The rows of the head that have a token: those below `count`, but for the gaps."""

    count: int
    gaps: Sequence[int] = ()


class Sampler:
    def __init__(
        self, settings: Sampling, seed: int | None, history: Sequence[int], rows: Rows
    ) -> None:
        self._settings, self._rows = settings, rows
        self._random = np.random.default_rng(None if seed is None else seed % 2**64)
        self._seen = set(history)

    def shortlist(self) -> Shortlist | None:
        """The logits that can matter to the next token, if they are few."""
        settings = self._settings
        best = settings.top_k if settings.temperature > _GREEDY else 1
        if not best or settings.repetition_penalty < 1:
            return None
        best += len(self._rows.gaps) + (len(self._seen) if settings.repetition_penalty > 1 else 0)
        return Shortlist(min(best, self._rows.count), self._rows.count)

    def __call__(self, scores: Scores) -> int:
        """Changes the logits of the first scored token in place."""
        logits, rows = scores.logits[0], scores.rows

        def places(tokens: Iterable[int]) -> NDArray[Any]:
            ids = np.fromiter(tokens, np.intp)
            return ids if rows is None else np.isin(rows, ids)

        logits[self._rows.count :] = -np.inf
        if self._rows.gaps:
            logits[places(self._rows.gaps)] = -np.inf
        if (penalty := self._settings.repetition_penalty) != 1:
            seen = places(self._seen)
            logits[seen] *= np.where(logits[seen] > 0, 1 / penalty, penalty)
        place = logits.argmax()
        if not math.isfinite(logits[place]):
            raise ShamanQError("The model's logits are not finite. Check the file with `verify`.")
        if self._settings.temperature > _GREEDY:
            ids, weights = candidates(logits, logits[place], self._settings)
            cumulative = weights.cumsum(dtype=np.float64)
            place = ids[cumulative.searchsorted(self._random.random() * cumulative[-1], "right")]
        token = int(place if rows is None else rows[place])
        self._seen.add(token)
        return token


def candidates(logits: Logits, peak: float, settings: Sampling) -> tuple[NDArray[np.intp], Logits]:
    """The ids that pass top-k, top-p and min-p in that order, and their relative chances."""
    if 0 < settings.top_k < len(logits):
        ids = _highest(logits, settings.top_k)
        logits = logits[ids]
    else:
        ids = np.arange(len(logits))
    weights = np.exp((logits - peak) / np.float32(settings.temperature))
    floor = settings.min_p
    if settings.top_p < 1:
        total = float(weights.sum())
        # The weights below this bound cannot add up to the mass that top-p drops.
        bound = min(1.0, (1 - settings.top_p) * total / len(weights))
        ranked = np.sort(weights[weights >= bound])[::-1]
        last = ranked.cumsum(dtype=np.float64).searchsorted(settings.top_p * total)
        floor = max(floor, ranked[min(int(last), len(ranked) - 1)])
    if not floor:
        return ids, weights
    kept = np.flatnonzero(weights >= floor)
    return ids[kept], weights[kept]


def _highest(logits: Logits, count: int) -> NDArray[np.intp]:
    """With all that tie for the last place. Partitioning all rows is several times slower."""
    bound = np.finfo(np.float32).min
    if 2 * count <= _CLASSES <= len(logits):
        peaks = logits[: len(logits) // _CLASSES * _CLASSES].reshape(-1, _CLASSES).max(0)
        bound = max(bound, np.partition(peaks, -count)[-count])
    ids = np.flatnonzero(logits >= bound)
    if len(ids) > count:
        values = logits[ids]
        ids = ids[values >= np.partition(values, -count)[-count]]
    return ids
