"""Choose the next token. Only the few candidates that can win are ever sorted."""

import math
from collections import Counter, deque
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shamanq_formats import ShamanQError

from ..engines.protocol import Logits, Scores, Shortlist
from ..options import RequestError
from .model_settings import with_usual_spellings

NOT_FINITE = "The model's logits are not finite. Check the file with `verify`."

_GREEDY = 1e-6  # temperature
_CLASSES = 1024  # of rows, whose peaks bound the k-th highest logit from below


@dataclass(frozen=True, slots=True)
class Sampling:
    """The defaults are for a model whose generation config has none, since greedy text loops."""

    temperature: float = 0.8
    top_k: int = 40  # 0 keeps every token
    top_p: float = 1.0
    min_p: float = 0.0
    repetition_penalty: float = 1.0
    presence_penalty: float = 0.0  # these two count the reply's tokens, not the prompt's
    frequency_penalty: float = 0.0

    def __post_init__(self) -> None:
        for name, lowest, highest in [
            ("temperature", 0, 1000),
            ("top_k", 0, math.inf),
            ("top_p", 0, 1),
            ("min_p", 0, 1),
            ("repetition_penalty", 0.01, 100),
            ("presence_penalty", -2, 2),
            ("frequency_penalty", -2, 2),
        ]:
            value = getattr(self, name)
            kind = int if name == "top_k" else int | float
            if not isinstance(value, kind) or not lowest <= value <= highest:
                raise RequestError(f"{name} must be from {lowest} to {highest}, not {value!r}.")

    def updated(self, options: Mapping[str, Any]) -> "Sampling":
        changes = {part.name: options.get(part.name) for part in fields(self)}
        return replace(
            self, **{name: value for name, value in changes.items() if value is not None}
        )

    @classmethod
    def of_model(cls, generation_config: Mapping[str, Any]) -> "Sampling":
        """Read a generation config. With `do_sample`, the rest defaults as in transformers."""
        settings = with_usual_spellings(generation_config)
        match settings.get("do_sample"):
            case True:
                return cls(temperature=1.0, top_k=50).updated(settings)
            case False:
                return replace(cls().updated(settings), temperature=0.0)
        return cls().updated(settings)


@dataclass(frozen=True, slots=True)
class Rows:
    """The rows of the head that may be drawn: those below `count`, except for the `gaps`."""

    count: int
    gaps: Sequence[int] = ()


class Sampler:
    """Draws one sequence's tokens, and keeps the history that its penalties need."""

    def __init__(
        self,
        settings: Sampling,
        seed: int | None,
        history: Sequence[int],
        rows: Rows,
        bias: Mapping[int, float] | None = None,
        window: int | None = None,
    ) -> None:
        """The repetition penalty looks back over `window` tokens, or over all."""
        self._settings = settings
        self._rows = rows
        self._random = np.random.default_rng(None if seed is None else seed % 2**64)
        self.steps = 0
        self._uniform = self._random.random()
        self.forgets = window is not None and settings.repetition_penalty != 1
        self._recent = deque(history, window if self.forgets else 0)
        self._seen = set(self._recent if self.forgets else history)
        self._drawn: Counter[int] = Counter()
        self._bias = dict(bias or {})
        for token, value in self._bias.items():
            if not (isinstance(token, int) and 0 <= token < rows.count and -100 <= value <= 100):
                raise RequestError(
                    f"logit_bias takes token ids below {rows.count:,} and values from -100 to 100, "
                    f"not {token!r}: {value!r}."
                )
        self._bias |= dict.fromkeys(rows.gaps, -math.inf)
        lowest = (
            settings.repetition_penalty - 1,
            settings.presence_penalty,
            settings.frequency_penalty,
        )
        self._only_lowers = min(lowest) >= 0 and all(value <= 0 for value in self._bias.values())

    def shortlist(self, after: Collection[int] = ()) -> Shortlist | None:
        """Return how many of the highest logits the draw needs, or None if it needs them all.

        `after` holds drafted tokens that would be drawn first.
        """
        best = self.most_candidates
        if not best or not self._only_lowers:
            return None
        rows = self._rows.count
        return Shortlist(min(best + len(self._bias) + self._penalized(after), rows), rows)

    def _penalized(self, after: Collection[int]) -> int:
        """Count the tokens that will have a penalty, once `after` has been drawn."""
        settings = self._settings
        if self.forgets and after:
            return len(set(deque([*self._recent, *after], self._recent.maxlen)))
        if settings.repetition_penalty > 1:
            return len(self._seen) + len(set(after) - self._seen)
        if settings.presence_penalty or settings.frequency_penalty:
            return len(self._drawn) + len(set(after) - self._drawn.keys())
        return 0

    @property
    def most_candidates(self) -> int:
        return self._settings.top_k if self._settings.temperature > _GREEDY else 1

    def numbers(self) -> tuple[float, ...]:
        """Return the settings and the next random number, for the GPU's sampling kernel."""
        temperature, *others = (getattr(self._settings, part.name) for part in fields(Sampling))
        if temperature <= _GREEDY:
            temperature = 0.0
        return temperature, *map(float, others), self._uniform

    def history(self, rows: int) -> tuple[Logits, Logits, NDArray[np.bool_]]:
        """Return each token's bias, how often it was drawn, and whether it was seen at all."""
        bias = np.zeros(rows, np.float32)
        bias[self._rows.count :] = -np.inf
        bias[list(self._bias)] = list(self._bias.values())
        drawn = np.zeros(rows, np.float32)
        drawn[list(self._drawn)] = list(self._drawn.values())
        seen = np.zeros(rows, np.bool_)
        seen[list(self._seen)] = True
        return bias, drawn, seen

    def __call__(self, scores: Scores, allowed: NDArray[np.uint32] | None = None) -> int:
        """Draw a token. This overwrites the logits. `allowed` has a bit for each token."""
        token = self._draw(scores, allowed) if scores.token is None else scores.token
        if token < 0:
            raise ShamanQError(NOT_FINITE)
        self._seen.add(token)
        if self.forgets:
            self._recent.append(token)
            self._seen = set(self._recent)
        if self._settings.presence_penalty or self._settings.frequency_penalty:
            self._drawn[token] += 1
        self.steps = self.steps + 1
        self._uniform = self._random.random()
        return token

    def _draw(self, scores: Scores, allowed: NDArray[np.uint32] | None) -> int:
        logits = scores.logits[0]
        rows = scores.rows
        settings = self._settings
        self._adjust(logits, rows)
        if allowed is not None and rows is None:
            bits = np.unpackbits(allowed.view(np.uint8), count=len(logits), bitorder="little")
            logits[bits == 0] = -np.inf
        place = logits.argmax()
        if not math.isfinite(logits[place]):
            return -1
        if settings.temperature > _GREEDY:
            ids, weights = candidates(logits, logits[place], settings)
            cumulative = weights.cumsum(dtype=np.float64)
            place = ids[cumulative.searchsorted(self._uniform * cumulative[-1], "right")]
        return int(place if rows is None else rows[place])

    def _adjust(self, logits: Logits, rows: NDArray[np.int32] | None) -> None:
        """Apply the penalties and the bias. `rows` names the token of each logit of a shortlist."""

        def places(tokens: Collection[int]) -> tuple[list[int], list[int]]:
            """Return those of the tokens that have a logit here, and their indices."""
            if rows is None:
                return list(tokens), list(tokens)
            indices = [index for index, row in enumerate(rows.tolist()) if row in tokens]
            return rows[indices].tolist(), indices

        settings = self._settings
        logits[self._rows.count :] = -np.inf
        if (penalty := settings.repetition_penalty) != 1:
            _, indices = places(self._seen)
            logits[indices] *= np.where(logits[indices] > 0, 1 / penalty, penalty)
        if self._drawn:
            tokens, indices = places(self._drawn)
            counts = np.array([self._drawn[token] for token in tokens])
            logits[indices] -= settings.presence_penalty + settings.frequency_penalty * counts
        if self._bias:
            tokens, indices = places(self._bias)
            logits[indices] += [self._bias[token] for token in tokens]


def candidates(logits: Logits, peak: float, settings: Sampling) -> tuple[NDArray[np.intp], Logits]:
    """Return the ids that pass top-k, top-p and min-p in that order, and their relative chances."""
    if 0 < settings.top_k < len(logits):
        ids = highest(logits, settings.top_k)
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


def highest(logits: Logits, count: int) -> NDArray[np.intp]:
    """Return the ids of the `count` highest logits, with all that tie for the last place.

    A cheap lower bound filters the logits first. Partitioning them all is several times slower.
    """
    bound = np.finfo(np.float32).min
    if 2 * count <= _CLASSES <= len(logits):
        peaks = logits[: len(logits) // _CLASSES * _CLASSES].reshape(-1, _CLASSES).max(0)
        bound = max(bound, np.partition(peaks, -count)[-count])
    ids = np.flatnonzero(logits >= bound)
    if len(ids) > count:
        values = logits[ids]
        ids = ids[values >= np.partition(values, -count)[-count]]
    return ids
