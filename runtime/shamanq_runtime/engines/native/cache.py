"""A sequence's keys and values, in pages. Closed pages never change, so sequences share them."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...families.architecture import Architecture, Attention
from ...kernels.cpu import abi
from ...kernels.cpu.abi import FULL_PAGE, OPEN_PAGE, PAGE, SLIDING_PAGE, STATE
from ..protocol import Fields, PageId

_Page = NDArray[np.uint8]
MOST_SNAPSHOTS = 3  # of a sequence's recurrent state

_LINE = 64  # bytes in a cache line, to which pages are aligned
_SPARE = 512  # positions kept behind a sliding window, so that a text can be cut back
_PROMPT_ENDS = 2  # whose windows are kept too, since a next turn may drop or redo a long reply


@dataclass(frozen=True, slots=True)
class PageLayout:
    sizes: tuple[int, ...]  # in bytes, by the kind of page
    window: int  # the longest of the sliding layers
    context: int
    bits: int
    exact: bool
    shares_pages: bool  # a block reads another's KV, so one call must not cross a page's end

    def new_page(self, kind: int) -> _Page:
        size = self.sizes[kind]
        memory = (np.zeros if kind == OPEN_PAGE else np.empty)(size + _LINE, np.uint8)
        return memory[-memory.ctypes.data % _LINE :][:size]

    def page_of(self, kind: int, data: bytes | memoryview) -> _Page:
        page = self.new_page(kind)
        page.data[:] = data  # raises ValueError unless the sizes agree
        return page


def bytes_of_context(plan: Architecture, context: int, bits: int) -> int:
    """Estimate the memory of one full sequence. At 8 bits, the scales add half a bit."""
    size = 0
    for mixer in (block.mixer for block in plan.blocks):
        if not isinstance(mixer, Attention):
            size += 4 * mixer.state_floats * (1 + MOST_SNAPSHOTS)
        elif mixer.source is None:
            kept = min(context, ((mixer.window or context) + _SPARE) * (1 + _PROMPT_ENDS))
            closed_bytes = int(kept * (2 if bits == 16 else 1.0625))
            open_bytes = 2 * PAGE
            size += 2 * mixer.kv_heads * mixer.head_size * (open_bytes + closed_bytes)
    return size


class PagedCache:
    def __init__(self, layout: PageLayout) -> None:
        self.length = 0
        self.is_long = False  # which of RoPE's frequencies it is built with
        self._layout = layout
        self.is_exact = layout.exact
        self._open = layout.new_page(OPEN_PAGE)
        self._closed: tuple[dict[int, _Page], ...] = {}, {}  # by kind, and then by number
        self._prompt_ends: list[int] = []
        self._addresses = np.zeros((2, layout.context // PAGE + 1), np.uintp)
        self._state = layout.new_page(STATE)
        self._open_address = self._open.ctypes.data
        self._state_address = self._state.ctypes.data
        self._closed_addresses = tuple(row.ctypes.data for row in self._addresses)

    def pages(self) -> list[_Page]:
        return [self._open, *self._closed[FULL_PAGE].values(), *self._closed[SLIDING_PAGE].values()]

    def buffers(self) -> dict[int, int]:
        sizes = {id(page): page.nbytes for page in (*self.pages(), self._state)}
        return sizes | {id(self._addresses): self._addresses.nbytes}

    def dump(self) -> tuple[Fields, dict[PageId, memoryview]]:
        closed = {
            PageId(kind, number, self.is_long): page
            for kind, pages in enumerate(self._closed)
            for number, page in pages.items()
            if number < self.length // PAGE
        }
        numbers = {"is_long": self.is_long, "prompt_ends": self._prompt_ends, "pages": [*closed]}
        fields: Fields = {
            "numbers": json.dumps(numbers).encode(),
            "open": self._open.data,
            "state": self._state.data,
        }
        return fields, {name: page.data for name, page in closed.items() if page.size}

    def restore(self, ids: list[int], fields: Fields, read: Callable[[PageId], bytes]) -> None:
        numbers = json.loads(bytes(fields["numbers"]))
        for page in map(PageId._make, numbers["pages"]):
            data = read(page) if self._layout.sizes[page.kind] else b""
            self._add(page.kind, page.number, self._layout.page_of(page.kind, data))
        self._open.data[:] = fields["open"]
        self._state.data[:] = fields["state"]
        self._prompt_ends = numbers["prompt_ends"]
        self.is_long = numbers["is_long"]
        self.length = len(ids)

    def reusable(self, length: int) -> int:
        """Return the longest cut, up to `length`, at which the sliding layers have their window."""
        length = min(length, self.length)
        cuts = [length, *(end for end in self._prompt_ends if end < length)]
        return max(filter(self._has_window_of, map(self._possible_cut, cuts)), default=0)

    def _possible_cut(self, length: int) -> int:
        """The open page can be cut anywhere, and a closed one only at its start."""
        is_on_open_page = length // PAGE == self.length // PAGE
        return length if is_on_open_page else length - length % PAGE

    def _has_window_of(self, length: int) -> bool:
        first_seen = max(0, length + 1 - self._layout.window)
        pages = range(first_seen // PAGE, length // PAGE if self._layout.window else 0)
        return all(number in self._closed[SLIDING_PAGE] for number in pages)

    def room(self, left: int, upcoming: int) -> int:
        """Return how many of a span's `left` tokens may go into one call. Note a prompt's end."""
        end = self.length + left + upcoming
        if left + upcoming > 1 and end not in self._prompt_ends:
            self._prompt_ends = [*self._prompt_ends, end][-_PROMPT_ENDS:]
        return min(left, PAGE - self.length % PAGE) if self._layout.shares_pages else left

    def prefix(self, length: int) -> Self:
        copy = type(self)(self._layout)
        if length := self.reusable(length):
            for kind, pages in enumerate(self._closed):
                for number, page in pages.items():
                    if number < length // PAGE:
                        copy._add(kind, number, page)
            if length % PAGE:
                copy._open[:] = self._open
            copy.length = length
            copy.is_long = self.is_long
            copy._prompt_ends = [end for end in self._prompt_ends if end <= length + 1]
        return copy

    def begin_span(self, tokens: int, drafts: int = 0) -> abi.Span:
        """Make room for `tokens`, which include the drafts. Call `end_span` once they have run."""
        start = self.length
        for number in range(start // PAGE, (start + tokens) // PAGE):
            for kind in (FULL_PAGE, SLIDING_PAGE):
                self._add(kind, number, self._layout.new_page(kind))
            self.length = start - start % PAGE  # the open page is about to be written over
        return abi.Span(
            tokens=tokens,
            start=start,
            drafts=drafts,
            exact=self._layout.exact,
            cache_bits=self._layout.bits,
            is_long=self.is_long,
            open_page=self._open_address,
            state=self._state_address,
            closed_pages=self._closed_addresses,
        )

    def keep_drafts(self, count: int, _replay: Callable[[abi.Span], None]) -> None:
        """Count the first drafts as part of the text. Their keys and values are on the open page.

        A recurrent cache uses `_replay` to advance its state.
        """
        self.end_span(abi.Span(count, self.length))

    def end_span(self, span: abi.Span) -> None:
        """Take in the span's tokens, and free the sliding pages that no window needs any more."""
        self.length = span.start + span.tokens - span.drafts
        if not self._layout.window or self.length // PAGE == span.start // PAGE:
            return
        pages = self._closed[SLIDING_PAGE]
        reach = self._layout.window + _SPARE
        ends = self.length, *self._prompt_ends
        for number in list(pages):
            if not any((end - reach) // PAGE <= number < end // PAGE for end in ends):
                del pages[number]

    def _add(self, kind: int, number: int, page: _Page) -> None:
        self._closed[kind][number] = page
        self._addresses[kind, number] = page.ctypes.data
