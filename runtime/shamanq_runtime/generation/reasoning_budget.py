"""Close a reply's reasoning when it has used its share of the tokens."""

from collections import deque
from collections.abc import Callable, Mapping, Sequence

_LONGEST_LEAD_IN = 64  # bytes; a reply that has not opened its reasoning by then has none


class ReasoningBudget:
    def __init__(
        self,
        tokens: int,
        *,
        closers: Mapping[str, str],
        open_closer: str | None,
        bytes_of: Callable[[int], bytes],
        ids_of: Callable[[str], Sequence[int]],
    ) -> None:
        """`closers` maps each opener to its closer. `open_closer` is of a reasoning under way."""
        self._tokens_left = tokens
        self._closers = closers
        self._closer = open_closer
        self._bytes_of = bytes_of
        self._ids_of = ids_of
        self._written = b""
        self._forced: deque[int] = deque()
        self.is_over = False

    def next_token(self, sampled: int) -> int:
        """Return the sampled token, or the one that must take its place."""
        if self._closer and self._tokens_left <= 0 and not self._forced:
            self._forced.extend(self._ids_of(self._closer))
        if self._forced:
            token = self._forced.popleft()
            self.is_over = not self._forced
            return token

        self._tokens_left -= 1
        self._written += self._bytes_of(sampled)
        if self._closer:
            closer = self._closer.encode()
            self.is_over = closer in self._written
            self._written = self._written[-len(closer) :]
        else:
            opened = (text for text in self._closers if text.encode() in self._written)
            self._closer = self._closers.get(next(opened, ""))
            self.is_over = not self._closer and len(self._written) > _LONGEST_LEAD_IN
        return sampled
