"""Hold a sequence to a grammar, with llguidance."""

import copy

import numpy as np
from llguidance import LLMatcher
from numpy.typing import NDArray

from shamanq_formats.sizes import ceil_div

from ..options import RequestError
from ..vocabulary import Vocabulary
from .endings import LONGEST_ENDING, EndingSearch, Place

_SKIPPED = 8  # the first tokens of an earlier ending that may have been written since
_RETRY_AFTER = 64  # tokens. A search that finds no ending takes as long as many steps


class Constraint:
    """Masks the tokens that a grammar forbids.

    Near `max_tokens`, it accepts a token only if it knows a valid ending after it that still fits.
    """

    def __init__(self, vocabulary: Vocabulary, grammar: str, after: str | None) -> None:
        """With `after`, the grammar applies only once that marker has been written."""
        tokenizer = vocabulary.for_grammars
        self._tokenizer = tokenizer
        self._bytes_of = vocabulary.bytes_of
        self._matcher = LLMatcher(tokenizer, grammar, log_level=0)
        self._awaited = (after or "").encode()
        self._tail = b""
        self._allowed: NDArray[np.uint32] | None = None
        self._search = EndingSearch(tokenizer)
        self._place = Place()
        self._ending: list[int] = []  # tokens that would end the text validly, if any are known
        self.was_cut_short = False
        self._search_from = 2 * LONGEST_ENDING  # endings are sought when so few tokens are left
        self._mask_of(self._matcher)
        if problems := self._matcher.get_error() or "; ".join(self._matcher.get_grammar_warnings()):
            raise RequestError(f"The schema cannot be enforced: {_cause(problems)}. Simplify it.")

    def allowed(self) -> NDArray[np.uint32]:
        """Return a bit mask of the tokens that may come next."""
        if self._allowed is None and self._awaited:
            words = ceil_div(self._tokenizer.vocab_size, 32)
            self._allowed = np.full(words, 2**32 - 1, np.uint32)
            for token in self._tokenizer.eos_tokens:
                self._allowed[token // 32] &= 2**32 - 1 - (1 << token % 32)
        elif self._allowed is None:
            self._allowed = self._mask_of(self._matcher)
        return self._allowed

    def after(self, token: int, tokens_left: int) -> "Constraint | None":
        """Return a copy that has accepted the token, or None if it would not be taken."""
        allowed = self.allowed()
        if token // 32 >= len(allowed) or not allowed[token // 32] >> token % 32 & 1:
            return None
        ahead = copy.copy(self)
        ahead._matcher = self._matcher.deep_copy()
        ahead._ending = list(self._ending)
        return ahead if ahead.accept(token, tokens_left) == token else None

    def check(self) -> None:
        if self._matcher.is_error():
            cause = _cause(self._matcher.get_error())
            raise RequestError(f"The schema could not be followed: {cause}. Simplify it.")

    def accept(self, token: int, tokens_left: int) -> int:
        """Consume a token and return it, or return another if the text must start to end."""
        self._allowed = None
        if self._awaited:
            self._tail = self._tail[-len(self._awaited) :] + self._bytes_of(token)
            if self._awaited in self._tail:
                self._awaited = b""
            return token
        if not self.was_cut_short and tokens_left <= self._search_from:
            if ending := self._ending_after([token], tokens_left):
                self._ending = ending
            else:
                self._ending = self._ending or self._ending_after([], tokens_left)
                self.was_cut_short = bool(self._ending)
                self._search_from = tokens_left - _RETRY_AFTER
        token = self._ending.pop(0) if self._ending else token
        self._matcher.consume_token(token)
        self._place = self._place.after(self._tokenizer.decode_bytes([token]))
        return token

    def _ending_after(self, tokens: list[int], most: int) -> list[int]:
        """Return `tokens` and an ending after them, or [] if they are more than `most`.

        The end token does not count, since the text is valid without it.
        """
        if tokens and tokens[0] in self._tokenizer.eos_tokens:
            return tokens
        # The previous ending usually still works, whole or without its first tokens.
        for skipped in range(min(len(self._ending), _SKIPPED)):
            *rest, end = tokens + self._ending[skipped:]
            if len(rest) <= most and self._matcher.validate_tokens([*rest, end]) == len(rest) + 1:
                return [*rest, end]
        matcher = self._matcher.deep_copy()
        matcher.consume_tokens(tokens)
        place = self._place.after(self._tokenizer.decode_bytes(tokens))
        ending = self._search.find(matcher, place)
        return tokens + ending if ending and len(tokens) + len(ending) - 1 <= most else []

    @staticmethod
    def _mask_of(matcher: LLMatcher) -> NDArray[np.uint32]:
        return np.frombuffer(matcher.compute_bitmask(), np.uint32)


def _cause(error: str) -> str:
    """Return the first line of llguidance's error. The others repeat the grammar."""
    return error.strip().partition("\n")[0][:300].rstrip(".")
