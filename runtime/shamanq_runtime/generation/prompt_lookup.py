"""Prompt lookup: if a text's last tokens occurred before, draft the tokens that followed then."""

from collections import defaultdict
from collections.abc import Sequence

_SHORTEST_MATCH = 4  # tokens
_LONGEST_MATCH = 48
_MATCHED_PER_DRAFT = 3  # a draft costs about half a step, so each must be likely to be right
_CANDIDATES = 8  # the latest places that are compared


class PromptLookup:
    def __init__(self) -> None:
        self._ends: defaultdict[tuple[int, ...], list[int]] = defaultdict(list)  # by n-gram
        self._indexed = _SHORTEST_MATCH

    def draft(self, ids: Sequence[int], most: int) -> list[int]:
        """Return up to `most` tokens that may follow `ids`. Between calls, `ids` may only grow."""
        for end in range(self._indexed, len(ids)):
            self._ends[tuple(ids[end - _SHORTEST_MATCH : end])].append(end)
        self._indexed = max(self._indexed, len(ids))
        ends = self._ends.get(tuple(ids[-_SHORTEST_MATCH:]), [])[-_CANDIDATES:]
        length, end = max(((_match_length(ids, end), end) for end in ends), default=(0, 0))
        count = min(most, length // _MATCHED_PER_DRAFT)
        # A draft that runs past the end of the text repeats its own beginning.
        return [ids[end + step % (len(ids) - end)] for step in range(count)]


def _match_length(ids: Sequence[int], end: int) -> int:
    """Count how many of the last tokens are also those before `end`."""
    length = _SHORTEST_MATCH
    while length < min(end, _LONGEST_MATCH) and ids[end - 1 - length] == ids[-1 - length]:
        length += 1
    return length
