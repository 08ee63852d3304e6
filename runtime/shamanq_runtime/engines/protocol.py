"""What every engine offers: it runs a batch of sequences, each on its own cache."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Backend = Literal["auto", "cpu", "triton", "reference"]
Logits = NDArray[np.float32]


class Cache(Protocol):
    length: int  # tokens. It stays true if a run is interrupted, and may then be lower than before

    def reusable(self, length: int) -> int:
        """How many of the first `length` tokens are left when it is cut back that far."""
        ...

    def prefix(self, length: int) -> "Cache":
        """A cache of the first reusable(length) tokens. This one stays as it is."""
        ...


@dataclass(frozen=True, slots=True)
class Shortlist:
    """Only the `best` highest logits of the first `among` rows are needed."""

    best: int
    among: int
    allowed: NDArray[np.uint32] | None = None  # a bit for each row; only those that are set count


@dataclass(frozen=True, slots=True)
class Draft:
    """A guess at a token, and what is needed of the logits that would follow it."""

    token: int
    shortlist: Shortlist | None = None


class DeviceSampling(Protocol):
    """A sequence's sampler, for an engine that can draw the next token where the logits are."""

    steps: int  # tokens that it has been given

    @property
    def most_candidates(self) -> int:
        """0 if there is no bound."""
        ...

    def numbers(self) -> tuple[float, ...]:
        """Temperature (0 is greedy), top-k, top-p, min-p, the three penalties, a uniform number."""
        ...

    def history(self, rows: int) -> tuple[Logits, Logits, NDArray[np.bool_]]:
        """For each row: its bias, how often it was drawn, and whether the text holds it."""
        ...


@dataclass(frozen=True, slots=True)
class Span:
    """Tokens that follow those in the cache, which no other span of the batch may have."""

    cache: Any  # from the same engine
    ids: Sequence[int]
    scored: int = 1  # so many of the last ids get logits
    shortlist: Shortlist | None = None  # if one token is scored
    upcoming: int = 0  # tokens of the same prompt that later spans will bring
    sampler: DeviceSampling | None = None  # if one token is scored, and only the next one is needed
    drafts: Sequence[Draft] = ()  # after the one scored token, for a `DraftingEngine`


@dataclass(frozen=True, slots=True)
class Scores:
    logits: Logits  # [scored, vocabulary], or one for each of `rows`
    rows: NDArray[np.int32] | None = None  # ascending, if the engine took up the shortlist
    token: int | None = None  # if it took up the sampler, in place of logits; -1 if none was finite
    after_drafts: Sequence["Scores"] = ()


class Engine(Protocol):
    backend: str
    target: str  # the instruction set or the device
    threads: int
    context: int
    chunk: int  # prompt tokens that are worth running between two decode steps

    def new_cache(self, *, exact: bool = False) -> Cache:
        """An `exact` sequence gets none of the engine's shortcuts."""
        ...

    def run(self, spans: Sequence[Span]) -> list[Scores]:
        """Extend each span's cache, and score its last tokens. One caller at a time."""
        ...


@runtime_checkable
class DraftingEngine(Protocol):
    """Scores drafts bit for bit as it would one at a time. They join a cache only when kept."""

    def room_for_drafts(self, cache: Any) -> int:
        """How many may follow the cache's next token."""
        ...

    def keep_drafts(self, cache: Any, count: int) -> None:
        """Add the first drafts of the cache's last span to it."""
        ...


def check_fit(span: Span, context: int) -> None:
    if not (0 <= span.scored <= len(span.ids) and 0 < len(span.ids) <= context - span.cache.length):
        raise ValueError("the tokens do not fit the context")
