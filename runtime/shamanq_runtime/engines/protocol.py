"""What every engine offers: it runs a batch of sequences, each on its own cache."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

Backend = Literal["auto", "cpu", "triton", "reference"]
Logits = NDArray[np.float32]


class Cache(Protocol):
    length: int  # in tokens. It stays valid after an interrupted run, which may lower it

    def reusable(self, length: int) -> int:
        """Return how many of the first `length` tokens can be kept when it is cut back."""
        ...

    def prefix(self, length: int) -> "Cache":
        """Return a cache of the first `reusable(length)` tokens. This one is not changed."""
        ...

    def buffers(self) -> Mapping[int, int]:
        """Return the bytes of each buffer that it holds. A shared buffer has one key in all."""
        ...


class PageId(NamedTuple):
    kind: int
    number: int
    is_long: bool  # which of RoPE's frequencies it is built with


Fields = Mapping[str, bytes | memoryview]


@runtime_checkable
class StorableCache(Protocol):
    def dump(self) -> tuple[Fields, Mapping[PageId, memoryview]]:
        """Return what is its own, and the closed pages, which depend only on the tokens so far."""
        ...

    def restore(self, ids: list[int], fields: Fields, read: Callable[[PageId], bytes]) -> None:
        """Make a new cache equal to the one of `ids` that was dumped."""
        ...


@dataclass(frozen=True, slots=True)
class Shortlist:
    """Only the `best` highest logits of the first `among` rows are needed."""

    best: int
    among: int
    allowed: NDArray[np.uint32] | None = None  # a bit for each row; only those that are set count


@dataclass(frozen=True, slots=True)
class Draft:
    """A guessed token, and the shortlist for the logits that would follow it."""

    token: int
    shortlist: Shortlist | None = None


class DeviceSampling(Protocol):
    """A sequence's sampler, for an engine that can draw the next token where the logits are."""

    steps: int  # the tokens that it has drawn

    @property
    def most_candidates(self) -> int:
        """How many of the highest logits can be drawn, or 0 for any."""
        ...

    def numbers(self) -> tuple[float, ...]:
        """Return temperature, top-k, top-p, min-p, the three penalties and a random number."""
        ...

    def history(self, rows: int) -> tuple[Logits, Logits, NDArray[np.bool_]]:
        """Return each token's bias, how often it was drawn, and whether the text holds it."""
        ...


@dataclass(frozen=True, slots=True)
class Span:
    """Tokens that follow those in a cache. No two spans of a batch may share a cache."""

    cache: Any  # from the same engine
    ids: Sequence[int]
    scored: int = 1  # so many of the last ids get logits
    shortlist: Shortlist | None = None  # if one token is scored
    upcoming: int = 0  # tokens of the same prompt that later spans will bring
    sampler: DeviceSampling | None = None  # if one token is scored, and only the next one is needed
    drafts: Sequence[Draft] = ()  # after the one scored token, for a `DraftingEngine`
    wants_states: bool = False  # only the native and the torch engine give them


@dataclass(frozen=True, slots=True)
class Scores:
    logits: Logits  # [scored, vocabulary], or one for each of `rows`
    rows: NDArray[np.int32] | None = None  # ascending, if the engine used the shortlist
    token: int | None = None  # if the engine sampled, in place of logits; -1 if none was finite
    after_drafts: Sequence["Scores"] = ()
    states: NDArray[np.float32] | None = None  # [ids, hidden], after the final norm


class Engine(Protocol):
    backend: str
    target: str  # the instruction set or the device
    threads: int
    context: int
    chunk: int  # prompt tokens that are worth running between two decode steps

    def new_cache(self, *, exact: bool = False) -> Cache:
        """Start a sequence. An `exact` one gets none of the engine's shortcuts."""
        ...

    def run(self, spans: Sequence[Span]) -> list[Scores]:
        """Extend each span's cache, and score its last tokens. One caller at a time."""
        ...


@runtime_checkable
class DraftingEngine(Protocol):
    """Scores drafts bit for bit as it would one at a time. They join a cache only when kept."""

    def room_for_drafts(self, cache: Any) -> int:
        """Return how many drafts may follow the cache's next token."""
        ...

    def keep_drafts(self, cache: Any, count: int) -> None:
        """Add the first drafts of the cache's last span to it."""
        ...


def check_fit(span: Span, context: int) -> None:
    if not (0 <= span.scored <= len(span.ids) and 0 < len(span.ids) <= context - span.cache.length):
        raise ValueError("the tokens do not fit the context")
