"""A sequence's keys and values, in pages. Closed pages never change, so sequences share them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...families.architecture import Architecture, DeltaNet
from ...kernels.cpu import abi
from ...kernels.cpu.abi import FULL_PAGE, OPEN_PAGE, PAGE, SLIDING_PAGE, STATE

_Page = NDArray[np.uint8]
MOST_SNAPSHOTS = 3  # of a sequence's recurrent state

_LINE = 64
_SPARE = 512  # positions kept behind a sliding window, so that a text can be cut back
_PROMPT_ENDS = 2  # whose windows are kept too, since a next turn may drop or redo a long reply


@dataclass(frozen=True, slots=True)
class PageLayout:
    sizes: tuple[int, ...]  # in bytes, by the kind of page
    window: int  # the longest of the sliding layers
    context: int
    bits: int
    exact: bool
    shares_pages: bool  # some block reads another's, and must find the open page as that left it

    def new_page(self, kind: int) -> _Page:
        size = self.sizes[kind]
        memory = (np.zeros if kind == OPEN_PAGE else np.empty)(size + _LINE, np.uint8)
        return memory[-memory.ctypes.data % _LINE :][:size]


def bytes_of_context(plan: Architecture, context: int, bits: int) -> int:
    """About what one sequence takes; at 8 bits, the scales add half a bit."""
    size = 0
    for mixer in (block.mixer for block in plan.blocks):
        if isinstance(mixer, DeltaNet):
            state = mixer.key_size * mixer.output_columns + mixer.taps * mixer.channels
            size += 4 * state * (1 + MOST_SNAPSHOTS)
        elif mixer.source is None:
            kept = min(context, ((mixer.window or context) + _SPARE) * (1 + _PROMPT_ENDS))
            each = 2 * PAGE + int(kept * (2 if bits == 16 else 1.0625))
            size += 2 * mixer.kv_heads * mixer.head_size * each
    return size


class PagedCache:
    def __init__(self, layout: PageLayout) -> None:
        self.length = 0
        self.is_long = False  # which of RoPE's frequencies it is built with
        self._layout, self.is_exact = layout, layout.exact
        self._open = layout.new_page(OPEN_PAGE)
        self._closed: tuple[dict[int, _Page], ...] = {}, {}  # by kind, and then by number
        self._prompt_ends: list[int] = []
        self._addresses = np.zeros((2, layout.context // PAGE + 1), np.uintp)
        self._state = layout.new_page(STATE)
        closed = tuple(row.ctypes.data for row in self._addresses)
        self._pointers = self._open.ctypes.data, self._state.ctypes.data, None, closed

    def pages(self) -> list[_Page]:
        return [self._open, *self._closed[FULL_PAGE].values(), *self._closed[SLIDING_PAGE].values()]

    def reusable(self, length: int) -> int:
        """Only the open page can be cut anywhere."""
        length = min(length, self.length)
        cuts = (length, *(end for end in self._prompt_ends if end < length))
        cuts = tuple(cut - cut % PAGE * (cut // PAGE < self.length // PAGE) for cut in cuts)
        return max(filter(self._has_window_of, cuts), default=0)

    def _has_window_of(self, length: int) -> bool:
        first_seen = max(0, length + 1 - self._layout.window)
        pages = range(first_seen // PAGE, length // PAGE if self._layout.window else 0)
        return all(number in self._closed[SLIDING_PAGE] for number in pages)

    def room(self, left: int, upcoming: int) -> int:
        """How many of a span's `left` tokens may go into one call."""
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
            copy.length, copy.is_long = length, self.is_long
            copy._prompt_ends = [end for end in self._prompt_ends if end <= length + 1]
        return copy

    def begin_span(self, tokens: int, drafts: int = 0) -> abi.Span:
        """Make room for so many more, drafts included. `end_span` must follow, once they ran."""
        start = self.length
        for number in range(start // PAGE, (start + tokens) // PAGE):
            for kind in (FULL_PAGE, SLIDING_PAGE):
                self._add(kind, number, self._layout.new_page(kind))
            self.length = start - start % PAGE  # the open page is about to be written over
        layout = self._layout
        settings = layout.exact, layout.bits, self.is_long
        return abi.Span(tokens, start, 0, drafts, *settings, *self._pointers)

    def keep_drafts(self, count: int, _replay: Callable[[abi.Span], None]) -> None:
        """Their keys and values already lie in the open page, where later tokens replace the rest.

        A recurrent cache uses `_replay` to move its state on.
        """
        self.end_span(abi.Span(count, self.length))

    def end_span(self, span: abi.Span) -> None:
        self.length = span.start + span.tokens - span.drafts
        if not self._layout.window or self.length // PAGE == span.start // PAGE:
            return
        pages, reach = self._closed[SLIDING_PAGE], self._layout.window + _SPARE
        ends = self.length, *self._prompt_ends
        for number in list(pages):
            if not any((end - reach) // PAGE <= number < end // PAGE for end in ends):
                del pages[number]

    def _add(self, kind: int, number: int, page: _Page) -> None:
        self._closed[kind][number] = page
        self._addresses[kind, number] = page.ctypes.data
